"""Driving optimistix and optax step by step, so that a fit has a history and shows progress."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
import optimistix as optx
from jaxtyping import Array

from ..._runtime import checks
from ..._runtime.progress import progress_bar
from ..._runtime.transforms import compiled, precise
from .experiments import Objective

# An optax run has settled when its loss has stayed level for this many steps.
_PATIENCE = 50

# The optimistix solvers that evaluate one trial point per step, with its derivative.
_OPTIMISTIX = optx.AbstractGaussNewton, optx.AbstractQuasiNewton, optx.AbstractGradientDescent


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
def _evaluate(objective: Objective, theta: Array) -> tuple[Array, Array, Any]:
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


def _by_optimistix(solver: Any, objective: Objective, start: np.ndarray) -> Iterator[Iterate]:
    """The solver works in variables where a unit step changes the objective by about its size."""
    squares, points = isinstance(solver, optx.AbstractGaussNewton), int(objective.points())
    look = lambda theta: map(
        np.asarray, (linearise if squares else _evaluate)(objective, theta)[:2]
    )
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


def _by_optax(
    optimiser: Any, objective: Objective, theta: Any, tolerance: float
) -> Iterator[Iterate]:
    state, (loss, gradient, _) = optimiser.init(theta), _evaluate(objective, theta)
    losses, caution = [float(loss)], 1.0
    while True:
        update, proposed = _optax_step(optimiser, objective, theta, state, loss, gradient)
        trial = theta + caution * update
        trial_loss, trial_gradient, _ = _evaluate(objective, trial)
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


class Optimiser(NamedTuple):
    solver: Any
    max_steps: int
    tolerance: float

    @classmethod
    def of(cls, solver: Any, custom_loss: bool, max_steps: Any, tolerance: Any) -> "Optimiser":
        """Check these arguments of `fit`, and fill in their defaults."""
        kinds = optax.GradientTransformation, *_OPTIMISTIX, type(None)
        wanted = "from optax, or a Gauss–Newton, quasi-Newton or gradient solver from optimistix"
        checks.instance("optimizer", solver, kinds, wanted)
        with_optax = isinstance(solver, optax.GradientTransformation)
        if tolerance is None:
            tolerance = 1e-4 if with_optax or checks.real_dtype() == np.float32 else 1e-8
        if max_steps is None:
            max_steps = 1000 if with_optax else 200
        tolerance = float(checks.positive("tolerance", tolerance))
        if solver is None:
            solver = (optx.BFGS if custom_loss else optx.LevenbergMarquardt)(tolerance, tolerance)
        result = cls(solver, checks.integer("max_steps", max_steps), tolerance)
        suits = not (custom_loss and result.least_squares)
        checks.require(
            "optimizer", suits, type(solver).__name__, "be a minimiser for a custom loss"
        )
        return result

    @property
    def least_squares(self) -> bool:
        return isinstance(self.solver, optx.AbstractGaussNewton)

    def look(self, objective: Objective, theta: Any) -> tuple[Array, Array, Any]:
        """What the solver works on, its derivative, and the predictions."""
        return (linearise if self.least_squares else _evaluate)(objective, theta)

    def descend(
        self, objective: Objective, theta: Any, loss: float, progress: bool | None
    ) -> tuple[Any, list[float], bool]:
        """The best point that the steps reach, their losses, and whether they came to rest."""
        if isinstance(self.solver, optax.GradientTransformation):
            steps = _by_optax(self.solver, objective, theta, self.tolerance)
        else:
            steps = _by_optimistix(self.solver, objective, theta)
        best, history = Iterate(theta, loss, False), [loss]
        with progress_bar(self.max_steps, "fit", " steps", progress) as bar:
            for step in itertools.islice(steps, self.max_steps):
                history.append(step.loss)
                best = step if step.loss <= best.loss else best
                bar.set_postfix(loss=f"{step.loss:.3g}", refresh=False)
                bar.update()
                if step.finished:
                    return best.theta, history, True
        return best.theta, history, False
