"""What the Jacobian of the residuals says about a fit."""

from typing import NamedTuple

import numpy as np


class Sensitivity(NamedTuple):
    """The directions of the unknowns that the data determine, and those that it does not."""

    factor: np.ndarray  # (free, determined): the covariance is factor · factorᵀ
    blind: np.ndarray  # (free, undetermined)
    reachable: float  # the norm of the part of the residuals that a further step could remove


def sensitivity(
    residuals: np.ndarray, jacobian: np.ndarray, sizes: np.ndarray, noise: float
) -> Sensitivity:
    """`sizes` are the unknowns' magnitudes, and `noise` the rounding error of the residuals."""
    eps = np.finfo(jacobian.dtype).eps
    norms = np.linalg.norm(jacobian, axis=0)
    # A column of pure rounding noise would look informative once it is normalised.
    idle = norms * sizes <= noise
    norms = np.where(idle, 1 / sizes, norms)
    scaled = np.where(idle, 0, jacobian / norms)
    scaled = np.vstack([scaled, np.zeros((max(0, len(norms) - len(scaled)), len(norms)))])
    U, values, Vt = np.linalg.svd(scaled, full_matrices=False)
    seen = values > eps ** (2 / 3) * 10
    blind = np.where(np.abs(Vt[~seen]) > eps**0.25, Vt[~seen], 0)
    return Sensitivity(
        factor=Vt[seen].T / values[seen] / norms[:, None],
        blind=blind.T / norms[:, None],
        reachable=float(np.linalg.norm(residuals @ U[: len(residuals), seen])),
    )


def standard_errors(found: Sensitivity, derivative: np.ndarray, variance: float) -> np.ndarray:
    """The errors of values with this `derivative` by the unknowns; infinite if undetermined."""
    errors = np.sqrt(variance) * np.linalg.norm(derivative @ found.factor, axis=-1)
    return np.where(np.any(derivative @ found.blind != 0, axis=-1), np.inf, errors)
