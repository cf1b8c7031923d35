"""The parameters that a user names in a sweep or a fit."""

from .._methods.verdicts import warn
from .._model import parameters
from .._model.parameters import POTENTIAL, Part, Shapes


def resolve(argument: str, name: str, known: Shapes) -> list[Part]:
    """The arrays that `name` stands for, with a warning if it could also mean others."""
    found, *others = parameters.meanings(argument, name, known)
    if others and not set(others[0]) <= set(found):
        taken = parameters.qualified(name) if parameters.owner(name) else name.partition(".")[2]
        warn(
            f"{argument} names {name!r}, which has two meanings here, and is taken as {taken!r}. "
            f"Write that, or {f'{POTENTIAL}.{name}'!r} for the potential's {name}."
        )
    return found
