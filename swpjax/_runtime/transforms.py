"""What the library asks of JAX's transformations."""

import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace
from jaxtyping import Array, Bool

from .checks import real_dtype

P = ParamSpec("P")
T = TypeVar("T")

with jax.core.eval_context():
    _NO_TRACE = find_top_trace(())

# XLA stops at 256-bit vectors unless asked, which costs a third of the speed with AVX-512.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
_TRACED_TYPES = (jax.Array, np.ndarray, np.generic, float, complex)


def tracing() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or another transformation."""
    return find_top_trace(()) is not _NO_TRACE


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Give every matrix product in `function` the highest precision.

    GPUs and TPUs otherwise round float32 products to ten bits or fewer.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


class _ByIdentity:
    """Makes any object a key of the compilation cache."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def _in_default_precision(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return leaf.astype(complex if jnp.iscomplexobj(leaf) else float)
    return leaf


class compiled(Generic[T]):
    """Compile a function, tracing its arrays and floats and holding every other leaf static.

    Unlike with `equinox.filter_jit`, a new value of a Python float does not recompile, and a
    warm call costs microseconds. The function must return arrays only.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        @precise
        def call(static: tuple[Any, tuple[Any, ...]], arrays: list[Array]) -> T:
            structure, others = static
            traced = map(_in_default_precision, arrays)
            leaves = [next(traced) if other is None else other for other in others]
            leaves = [leaf.value if isinstance(leaf, _ByIdentity) else leaf for leaf in leaves]
            return function(*jax.tree.unflatten(structure, leaves))

        call.__name__ = call.__qualname__ = function.__name__
        # JAX accepts compiler options on the outermost `jit` only.
        self._nested = jax.jit(call, static_argnums=0)
        self._outermost = jax.jit(call, static_argnums=0, compiler_options=_CPU_OPTIONS)
        # JAX keeps the trace, but takes a quarter of a millisecond to find it again.
        self._shapes = functools.lru_cache(64)(
            lambda static, types, _precision: self._nested.eval_shape(static, list(types))
        )

    def __call__(self, *args: Any) -> T:
        return (self._nested if tracing() else self._outermost)(*_split(args))

    def shapes(self, *args: Any) -> T:
        """The shapes and dtypes of the result, without compiling."""
        static, arrays = _split(args)
        return self._shapes(static, tuple(map(jax.typeof, arrays)), real_dtype())


def _split(tree: Any) -> tuple[tuple[Any, tuple[Any, ...]], list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    arrays, others = [], []
    for leaf in leaves:
        if isinstance(leaf, _TRACED_TYPES):
            arrays.append(leaf)
            others.append(None)
        else:
            others.append(leaf if type(leaf).__hash__ else _ByIdentity(leaf))
    return (structure, tuple(others)), arrays


@jax.custom_batching.custom_vmap
def any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`, or under `vmap` whether any member's flag is set.

    A `cond` on the result stays a branch, where one on `flag` would run both sides.
    """
    return flag


@any_member.def_vmap
def _any_member_vmap(_size: int, _batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_member(jnp.any(flag)), False


def depends_on(function: Callable[..., Any], argument: int, *args: Array) -> bool:
    """Whether the result of `function` is computed from its argument number `argument`."""

    def vary(value: Array) -> Any:
        return function(*args[:argument], value, *args[argument + 1 :])

    jax.eval_shape(vary, args[argument])  # so that the function's own errors surface
    try:
        jax.eval_shape(jax.vmap(vary, out_axes=None), args[argument][None])
    except ValueError:
        return True
    return False
