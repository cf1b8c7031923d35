"""Checking the tables of a study, with errors that say where they are."""

import contextlib
import inspect
import unicodedata
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

from ..._runtime import checks

T = TypeVar("T")
Table = dict[str, Any]


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the study an error is."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from error
    except RecursionError:
        raise ValueError(f"{place}: it is nested too deeply.") from None


def table(value: Any) -> Table:
    checks.instance("This", value, dict, "a table")
    return dict(value)


def keys(value: object, required: Collection[str], optional: Collection[str] = ()) -> Table:
    found, known = table(value), [*required, *optional]
    for key in found:
        if key not in known:
            hint = checks.nearest(key, known) if known else "There are none to give."
            raise ValueError(f"unknown key {key!r}. {hint}")
    for key in required:
        if key not in found:
            raise ValueError(f"the key {key!r} is missing.")
    return found


def name(what: str, value: Any, options: Collection[str]) -> str:
    """A name from `options`, in any case and with any separators: "Hénon-Heiles" will do."""
    checks.instance(what, value, str, "a name in quotes")
    letters = lambda text: "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).lower()))
    spelt = {letters(option): option for option in options}
    return checks.choice(what, spelt.get(letters(value), value), options)


def call(make: Callable[..., T], arguments: Table) -> T:
    """`make(**arguments)`, with the keys checked against its signature."""
    known = inspect.signature(make).parameters.values()
    if not any(argument.kind is argument.VAR_KEYWORD for argument in known):
        required = [argument.name for argument in known if argument.default is argument.empty]
        keys(arguments, required, [x.name for x in known if x.name not in required])
    return make(**arguments)
