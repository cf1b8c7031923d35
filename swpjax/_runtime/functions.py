"""Calling a user's function, and explaining why JAX cannot."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal, subjaxprs
from jaxtyping import Array, Float

from .checks import real_dtype, show


def call_traced(name: str, function: Callable[..., Any], *args: Array) -> Float[Array, "..."]:
    """`function(*args)` as a real array of the arguments' precision."""
    try:
        value = function(*args)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on its argument with a Python `if`, which JAX cannot trace. "
            "Use jax.numpy.where."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} calls NumPy, `math` or `float` on its argument, which JAX cannot trace. "
            "Use jax.numpy instead: jnp.exp for np.exp, and so on."
        ) from error
    except TypeError as error:
        if "positional argument" not in str(error):
            raise
        usage = "V(x), with x the vector of all coordinates" if len(args) == 1 else "f(x, p)"
        raise TypeError(f"{name} is called as {usage}, but {error}.") from error
    if value is None or jnp.iscomplexobj(array := jnp.asarray(value)):
        raise TypeError(f"{name} must return real numbers, but it returns {show(value)}.")
    return array.astype(args[0].dtype)


def _reads_past_end(jaxpr: Jaxpr) -> bool:
    constants = {}
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        if name == "select_n" and isinstance(inputs[1], Literal):  # how x[i] wraps a negative i
            constants[equation.outvars[0]] = inputs[1].val
        if name == "dynamic_slice" and len(inputs) == 2:
            size, start = inputs[0].aval.shape[0], inputs[1]  # pyright: ignore
            index = start.val if isinstance(start, Literal) else constants.get(start, 0)
            if not -size <= index < size:
                return True
    return any(map(_reads_past_end, subjaxprs(jaxpr)))


def check_indexing(name: str, function: Callable[..., Any], d: int, arguments: int = 1) -> None:
    """Refuse a function that reads x[1] of a vector of length one, which JAX would clamp."""
    vectors = [jax.ShapeDtypeStruct((d,), real_dtype())] * arguments
    if _reads_past_end(jax.make_jaxpr(lambda *args: function(*args))(*vectors).jaxpr):
        raise ValueError(
            f"{name} indexes past the end of an array: its argument has shape ({d},), like the "
            "packet's q. Give q and p one entry for each coordinate."
        )
