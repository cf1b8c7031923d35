"""Cutting the intervals between save times into steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime import checks
from .._runtime.transforms import tracing

_MOST_STEPS = 2**31 - 1


class Schedule(NamedTuple):
    """Legs of equal steps, with a measurement after each. The first leg has no steps."""

    ts: Float[Array, " saves"]
    dt: Float[Array, "*legs"]  # a single number if all steps are equal
    steps: Int[Array, " legs"]
    # Reverse mode needs loops of fixed length. For it, all legs have room for this many steps,
    # a long interval takes several legs, and `saved` lists the legs that end at a save time.
    room: int | None = None
    saved: Int[Array, " saves"] | None = None
    traced: bool = False  # whether the number of steps is unknown until the run
    flat: bool = False  # whether each leg is run as one step, of length zero if it has none


def schedule(ts: Any, dt: Any, flatten: bool) -> Schedule:
    """Equal steps no longer than `dt` in each interval of `ts`; one step each if `dt` is None.

    With `flatten`, a schedule that saves after every step is made `flat`.
    """
    # Times stored in float32 are that much less even, also where the run is in float64.
    single = getattr(ts, "dtype", None) == np.float32
    ts = checks.finite("ts", ts)
    ts = ts[None] if ts.ndim == 0 else ts
    checks.require("ts", ts.ndim == 1 and ts.size > 0, ts, "be a list of at least one time")
    dt = np.inf if dt is None else checks.scalar("dt", dt)
    valid = (dt > 0) | ((dt < 0) & (ts[-1] < ts[0]))
    checks.require("dt", valid, dt, "be positive (for a backward run, let ts decrease)")
    traced = checks.is_traced(ts) or checks.is_traced(dt)
    xp = jnp if traced else np

    gaps = ts[1:] - ts[:-1]
    ordered = (gaps > 0).all() | (gaps < 0).all()
    checks.require("ts", ordered, ts, "be in order, strictly increasing or strictly decreasing")
    rounding = 4 * float(np.finfo(np.float32 if single else ts.dtype).eps) * abs(ts).max()
    count = xp.maximum(xp.ceil((abs(gaps) - rounding) / abs(dt) * (1 - 1e-7)), 1)
    valid &= count.sum() <= _MOST_STEPS
    checks.require("dt", valid, dt, f"be large enough for at most {_MOST_STEPS} steps")
    step = gaps / count
    if traced:
        # Nothing could be checked, so let a bad value fail the run.
        valid &= ordered
        step, count = jnp.where(valid, step, jnp.nan), jnp.where(valid, count, 1)
    count = xp.concatenate([xp.zeros(1), count]).astype(np.int32)
    if not traced and len(gaps):
        even = (ts[-1] - ts[0]) / count.sum()
        if abs(ts[0] + even * count.cumsum() - ts).max() <= rounding:
            step = np.asarray(even)
    flat = flatten and not traced and len(gaps) > 1 and bool(count.max() == 1)
    if step.ndim or flat:
        step = xp.concatenate([xp.zeros(1), xp.broadcast_to(step, gaps.shape)])
    plan = Schedule(ts, step, count, traced=traced, flat=flat)  # pyright: ignore[reportArgumentType]
    return _in_fixed_legs(plan) if tracing() and not traced else plan


def _in_fixed_legs(plan: Schedule) -> Schedule:
    """Cut the intervals into legs of at most the mean interval, which at most doubles them."""
    room = max(1, -(-int(plan.steps.sum()) // max(1, len(plan.steps) - 1)))
    legs = np.maximum(-(-plan.steps // room), 1)
    saved = np.cumsum(legs) - 1
    count = np.full(legs.sum(), room, np.int32)
    count[saved] = plan.steps - (legs - 1) * room
    step = np.repeat(plan.dt, legs) if plan.dt.ndim else plan.dt
    return plan._replace(dt=step, steps=count, room=room, saved=saved if legs.max() > 1 else None)
