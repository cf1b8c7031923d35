"""Driving optimistix and optax step by step, so that a fit has a history and shows progress."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
import optimistix as optx
from jaxtyping import Array

from ..._numerics.transforms import compiled, precise
from .experiments import Objective

# An optax run has settled when its best loss has stopped improving for this many steps.
_PATIENCE = 50

# The optimistix solvers that evaluate one trial point per step, with its derivative.
OPTIMISTIX = optx.AbstractGaussNewton, optx.AbstractQuasiNewton, optx.AbstractGradientDescent


class Iterate(NamedTuple):
    theta: Any
    loss: float
    finished: bool


@compiled
def linearise(objective: Objective, theta: Array) -> tuple[Array, Array, Any]:
    """The residuals, their Jacobian and the predictions, in one forward pass."""

    def residuals(theta: Array) -> tuple[Array, Any]:
        predictions = objective.predictions(theta)
        values = objective._residuals(predictions)
        return values, (values, predictions)

    jacobian, (values, predictions) = jax.jacfwd(residuals, has_aux=True)(theta)
    return values, jacobian, predictions


@compiled
def evaluate(objective: Objective, theta: Array) -> tuple[Array, Array, Any]:
    """The loss, its gradient and the predictions."""

    def loss(theta: Array) -> tuple[Array, Any]:
        predictions = objective.predictions(theta)
        return objective.loss_of(predictions), predictions

    (value, predictions), gradient = jax.value_and_grad(loss, has_aux=True)(theta)
    return value, gradient, predictions


def _tangent(y: Array, model: tuple[Array, Array, Array]) -> tuple[Array, None]:
    """The objective to first order about the point that the solver is about to try.

    That is all a step looks at, so the solver compiles without the dynamics inside it.
    """
    trial, value, slope = model
    return value + slope @ (y - trial), None


@eqx.filter_jit
@precise
def _optimistix_init(solver: Any, model: Any) -> Any:
    y, value = model[0], jax.ShapeDtypeStruct(model[1].shape, model[1].dtype)
    return solver.init(_tangent, y, model, {}, value, None, frozenset())


@eqx.filter_jit
@precise
def _optimistix_step(solver: Any, y: Any, model: Any, state: Any) -> tuple[Array, Any, Array]:
    y, state, _ = solver.step(_tangent, y, model, {}, state, frozenset())
    return y, state, solver.terminate(_tangent, y, model, {}, state, frozenset())[0]


def is_least_squares(solver: Any) -> bool:
    return isinstance(solver, optx.AbstractLeastSquaresSolver)


def by_optimistix(solver: Any, objective: Objective, start: np.ndarray) -> Iterator[Iterate]:
    """The solver works in variables where a unit step changes the objective by about its size."""
    squares, points = is_least_squares(solver), int(objective.points())
    look = lambda theta: map(np.asarray, (linearise if squares else evaluate)(objective, theta)[:2])
    value, slope = look(start)
    unit, scale = np.linalg.norm(value) or 1.0, np.where(start == 0, 1, np.abs(start))
    if squares:
        # Marquardt's scaling, with room for a long first step, and a limit for idle parameters.
        scale = 10 * unit / np.maximum(np.linalg.norm(slope, axis=0), 1e-2 * unit / scale)

    y = trial = np.zeros_like(start)
    state, loss = _optimistix_init(solver, (trial, value, slope)), np.inf
    while True:
        # A trial that blows up, in value or in derivative, is NaN, which the search rejects.
        value = value if np.isfinite(slope).all() else value * np.nan
        model = trial, value / unit, slope * scale / unit
        y, state, finished = _optimistix_step(solver, y, model, state)
        y, first = np.asarray(y), loss == np.inf
        if np.array_equal(y, trial):
            loss = float(np.sum(value**2) / points if squares else value)
        if not first:
            yield Iterate(start + scale * y, loss, bool(finished))
        trial = np.asarray(state.y_eval)
        value, slope = look(start + scale * trial)


@compiled
def _optax_step(
    optimiser: Any, objective: Objective, theta: Array, state: Any, loss: Array, gradient: Array
) -> tuple[Array, Any]:
    return optax.with_extra_args_support(optimiser).update(  # pyright: ignore[reportReturnType]
        gradient, state, theta, value=loss, grad=gradient, value_fn=objective.loss
    )


def by_optax(
    optimiser: Any, objective: Objective, theta: Any, tolerance: float
) -> Iterator[Iterate]:
    state, (loss, gradient, _) = optimiser.init(theta), evaluate(objective, theta)
    losses, caution = [float(loss)], 1.0
    while True:
        update, proposed = _optax_step(optimiser, objective, theta, state, loss, gradient)
        trial = theta + caution * update
        trial_loss, trial_gradient, _ = evaluate(objective, trial)
        if np.isfinite(trial_loss) and np.isfinite(trial_gradient).all():
            theta, state, loss, gradient = trial, proposed, trial_loss, trial_gradient
            losses.append(float(loss))
            caution = min(1.0, 2 * caution)
        else:
            caution /= 4
        # A loss that still swings has not settled, even if its best value is an old one.
        recent = losses[-_PATIENCE:]
        flat = np.ptp(recent) <= tolerance * (abs(min(recent)) + tolerance * abs(losses[0]))
        yield Iterate(theta, losses[-1], bool(len(losses) > _PATIENCE and flat and caution == 1))
