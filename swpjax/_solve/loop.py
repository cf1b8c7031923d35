"""The one time loop."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .schedule import Schedule

Step = Callable[[Any], Any]


def march(
    stepper: Callable[[Array], Step], save: Callable[[Any], Any], state: Any, plan: Schedule
) -> tuple[Any, Any]:
    """The last state, and `save` of the state at each save time.

    `stepper(h)` is the function that takes a step of length h. Where a derivative may be asked
    for, states are kept only every √steps steps, and the reverse pass recomputes those between.
    """
    even = stepper(plan.dt) if plan.dt.ndim == 0 else None
    block = math.isqrt(len(plan.steps) * (plan.room or 0)) + 1
    recomputed = _recomputed if plan.room else lambda function: function

    def leg(state: Any, xs: tuple[Array, Array | None]) -> tuple[Any, Any]:
        count, h = xs
        step = even or stepper(h)  # pyright: ignore[reportArgumentType]

        def maybe_step(state: Any, left: Array) -> tuple[Any, None]:
            return lax.cond(left > 0, step, lambda state: state, state), None

        if plan.flat:
            state = recomputed(step)(state)
        elif plan.room is None:
            state = lax.fori_loop(0, count, lambda _, state: step(state), state)
        else:
            left = count - jnp.arange(plan.room, dtype=count.dtype)
            state, _ = _scan(recomputed(maybe_step), state, left, block)
        return state, recomputed(save)(state)

    legs = plan.steps, None if even else plan.dt
    state, saves = _scan(leg, state, legs, block // plan.room if plan.room else 0)
    if plan.saved is not None:
        saves = jax.tree.map(lambda x: x[plan.saved], saves)
    return _no_derivative((state, saves)) if plan.traced else (state, saves)


@jax.custom_jvp
def _no_derivative(result: Any) -> Any:
    return result


@_no_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "ts and dt must not be traced in a run that is differentiated, as they set its number of "
        "steps. Under jit, make ts with NumPy (np.linspace), or close over it."
    )


def _recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.checkpoint(function, prevent_cse=False)


def _scan(body: Callable[[Any, Any], Any], state: Any, xs: Any, block: int) -> tuple[Any, Any]:
    """`lax.scan`, with a checkpoint every `block` rounds. The last block is filled with zeros."""
    length = len(jax.tree.leaves(xs)[0])
    if not 1 < block < length:
        return lax.scan(body, state, xs)
    xs = jax.tree.map(lambda x: jnp.pad(x, (0, -length % block)).reshape(-1, block), xs)
    state, ys = lax.scan(_recomputed(lambda state, xs: lax.scan(body, state, xs)), state, xs)
    return state, jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:length], ys)
