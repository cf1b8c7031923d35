"""Central differences of a NumPy function, with steps that are found from the function itself."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Point = Float[np.ndarray, " d"]
Function = Callable[[Point], np.ndarray]

# The steps that are tried rise from far below the size of the coordinate. Their ratio is no whole
# number, so that two differences do not agree by an accident of rounding.
_FIRST_STEP, _RATIO, _RUNGS = 1e-10, 7.3, 50
_LEAST_SIZE = 1e-15  # stands for the size of a point whose coordinates are all zero
# Truncation shows as an error that was small, and has risen on two rungs in a row to be visible.
_SMALL, _RISE, _VISIBLE = 1e-2, 3.0, 1e-6
_LEAST_NOISE = 1e-14


class Scale(NamedTuple):
    """How a function behaves along one coordinate."""

    length: float  # over which its slope changes by about itself
    noise: float  # the relative error of its values
    curved: bool  # if not, it has shown no length, and this one merely clears the rounding

    def step(self, order: int) -> float:
        """The step at which noise and truncation cost a derivative of this order the same."""
        return self.length * self.noise ** (1 / (order + 2))


def find_scale(f: Function, x: Point, axis: int) -> Scale:
    """Lengthen the step along `axis` until truncation shows in some component of f′.

    Only ratios of like quantities are compared, so the result does not depend on the units.
    """
    size = abs(x[axis]) or min(np.abs(x[x != 0]), default=_LEAST_SIZE)
    steps = size * _FIRST_STEP * _RATIO ** np.arange(_RUNGS)
    along = np.eye(len(x))[axis]

    def slope(h: float) -> np.ndarray:
        ahead, behind = x + h * along, x - h * along
        return (f(ahead) - f(behind)) / (ahead - behind)[axis]

    errors, before = [], slope(steps[0])
    for h in steps[1:]:
        now = slope(h)
        if not np.isfinite(now).all():
            break
        errors.append(np.divide(abs(now - before), abs(now), np.ones_like(now), where=now != 0))
        before = now
        if len(errors) < 3:
            continue
        first, second, third = errors[-3:]
        rising = (_RISE * first < second) & (_RISE * second < third)
        if (shows := rising & (first < _SMALL) & (third > _VISIBLE)).any():
            j = np.argmax(shows * third)
            # The error is (h/length)² on this side of its least value, which is noise^(2/3).
            noise = max(min(error[j] for error in errors) ** 1.5, _LEAST_NOISE)
            return Scale(h / _RATIO / np.sqrt(max(second[j], third[j] / _RATIO**2)), noise, True)
    # The function is straight here, so any step will do at which every slope has settled.
    table = np.reshape(errors, (-1, len(x)))
    settled = (table < _LEAST_NOISE ** (2 / 3)).argmax(0) if errors else 0
    return Scale(
        max(size, steps[np.max(settled) + 1] / _LEAST_NOISE ** (1 / 3)), _LEAST_NOISE, False
    )


def derivative(f: Function, x: Point, steps: Point, order: int) -> np.ndarray:
    """The derivative of f of this order, with a last axis for each differentiation."""
    steps = (x + steps) - x  # as rounding will make them
    moves = np.eye(len(x), dtype=int)

    @functools.cache
    def at(offset: tuple[int, ...], order: int) -> np.ndarray:
        if order == 0:
            return f(x + steps * offset)
        near = lambda move: at(tuple(move + offset), order - 1)
        return np.stack([near(move) - near(-move) for move in moves], -1) / (2 * steps)

    return at((0,) * len(x), order)
