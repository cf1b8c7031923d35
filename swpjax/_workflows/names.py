"""The parameters that a user names in a sweep or a fit."""

from .._model import parameters
from .._model.parameters import POTENTIAL, Part, Shapes
from .._runtime.alerts import warn


def resolve(argument: str, name: str, known: Shapes) -> list[Part]:
    """The arrays that `name` stands for, with a warning if it could also mean others."""
    found, *others = parameters.meanings(argument, name, known)
    if not others or set(others[0]) <= set(found):
        return found
    if parameters.of_drive(found[0].key) or parameters.of_drive(others[0][0].key):
        taken = parameters.qualified(name) if parameters.owner(name) else str(found[0])
        warn(
            f"{argument} names {name!r}, which has two meanings here, and is taken as {taken!r}. "
            f"Write that, or {str(others[0][0])!r}."
        )
    else:
        taken = parameters.qualified(name) if parameters.owner(name) else name.partition(".")[2]
        warn(
            f"{argument} names {name!r}, which has two meanings here, and is taken as {taken!r}. "
            f"Write that, or {f'{POTENTIAL}.{name}'!r} for the potential's {name}."
        )
    return found
