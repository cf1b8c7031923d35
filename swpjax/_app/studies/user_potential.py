"""Potentials that a study takes from a Python file."""

import importlib.util
import inspect
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._runtime import checks

_MODULE = "swpjax_study_potential"


@jax.tree_util.register_pytree_with_keys_class
class WithParameters:
    """A function f(x, **parameters), as a potential whose parameters have names to sweep."""

    def __init__(self, function: Callable[..., Any], parameters: dict[str, Any]) -> None:
        self.function, self.parameters = function, parameters

    def __call__(self, x: Array) -> Array:
        return self.function(x, **self.parameters)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        children = [(jax.tree_util.GetAttrKey(key), x) for key, x in self.parameters.items()]
        return children, (self.function, tuple(self.parameters))

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "WithParameters":
        return cls(static[0], dict(zip(static[1], children, strict=True)))


def _binder(function: Callable[..., Any]) -> Callable[..., Any]:
    """What gives `function` its parameters, with the signature that follows its x."""
    signature = inspect.signature(function)
    arguments = list(signature.parameters.values())[1:]
    defaults = {x.name: x.default for x in arguments if isinstance(x.default, float)}

    def bind(**parameters: Any) -> Any:
        given = {
            key: jnp.asarray(checks.finite(key, x)) if isinstance(x, list) else x
            for key, x in (defaults | parameters).items()
        }
        return WithParameters(function, given) if given else function

    bind.__signature__ = signature.replace(parameters=arguments)  # pyright: ignore
    return bind


def load(spec: str, folder: Path) -> tuple[Callable[..., Any], str]:
    """Run `file.py:name`. Returns what makes the potential from parameters, and the file's text."""
    file, _, name = spec.rpartition(":")
    checks.require("potential", bool(file), spec, 'name a function too, as in "surface.py:V"')
    path = (folder / file).resolve()
    checks.require("The potential's file", path.is_file(), file, "exist beside the study")
    source = importlib.util.decode_source(path.read_bytes())
    # Compiling the text that was read keeps the code and its fingerprint the same.
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    sys.path.append(str(path.parent))
    try:
        exec(compile(source, path, "exec"), module.__dict__)
    except Exception as error:
        frames = [x for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)]
        where = f"{file}, line {frames[-1].lineno}" if frames else file
        raise ValueError(f"{where}: {type(error).__name__}: {error}") from error
    names = [key for key, value in vars(module).items() if callable(value)]
    found = getattr(module, checks.choice(f"The name in {file}", name, names))
    return found if isinstance(found, type) else _binder(found), source
