"""The [system] and [drive] tables of a study."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax

from ..._model.parameters import DRIVE, POTENTIAL
from ..._model.systems.coupled import COUPLED
from ..._model.systems.drives import PULSES, Dipole
from ..._model.systems.potentials import CATALOGUE
from ..._model.systems.system import System
from ..._model.systems.table import Table as Spline
from ..._runtime import checks
from . import kinds, python_files, quantities, table_files, tables
from .kinds import Converter, Wanted
from .python_files import PythonFiles
from .tables import Table, within

Function = Callable[..., Any]


class Reader:
    """Builds a system, and notes the kinds of its parameters and the files that it comes from."""

    def __init__(self, files: PythonFiles, convert: Converter) -> None:
        self._files, self._convert = files, convert
        self._sources: dict[str, None] = {}
        self.kinds: dict[str, Wanted] = {}

    @property
    def source(self) -> str:
        return "\n".join(self._sources)

    def system(self, top: Table) -> System:
        with within("[system]"):
            table = tables.keys(
                top["system"], ("potential",), ("mass", "levels", "surface", "parameters")
            )
            table = self._convert.table(table, kinds.SYSTEM)
            potential = self.potential(POTENTIAL, table)
        drive = self._drive(top[DRIVE]) if DRIVE in top else None
        with within("[system]"):
            mass, levels = table.get("mass", 1.0), table.get("levels", 1)
            system = System(potential, mass, drive=drive, levels=levels)
            return system.surface(table["surface"]) if "surface" in table else system

    def potential(self, key: str, table: Table) -> Function:
        """From a table with a `potential`, and perhaps its `parameters`."""
        make = self._find("potential", table["potential"], CATALOGUE | COUPLED | {"table": Spline})
        with within("parameters"):
            given = tables.table(table.get("parameters", {}))
            if make is not Spline:
                return self._build(key, make, given)
            spline, source = table_files.build(given, self._files.folder, self._convert)
        self._sources |= {source: None} if source else {}
        self.kinds[f"{key}.values"] = table_files.KINDS["values"]
        return spline

    def _drive(self, value: object) -> Function:
        if isinstance(value, dict) and "function" in value:
            return self._function(DRIVE, value, {}, variables=2)
        with within("[drive]"):
            table = tables.keys(value, ("dipole", "field"), ("function",))
        dipole = self._function("drive.dipole", table["dipole"], {})
        return Dipole(dipole, self._function("drive.field", table["field"], PULSES))

    def _function(
        self, key: str, value: object, catalogue: Mapping[str, type], variables: int = 1
    ) -> Function:
        """From a table with a `function` and its parameters, or from just the function's name."""
        with within(f"[{key}]"):
            given = {"function": value} if isinstance(value, str) else tables.table(value)
            make = self._find("function", given.pop("function", None), catalogue, variables)
            return self._build(key, make, given)

    def _find(
        self, key: str, name: Any, catalogue: Mapping[str, type], variables: int = 1
    ) -> Function:
        checks.instance(key, name, str, "a catalogue name or " * bool(catalogue) + '"file.py:name"')
        if catalogue and not (":" in name or name.endswith(".py")):
            return catalogue[tables.name(key, name, catalogue)]
        found, source = self._files.find(key, name)
        self._sources[source] = None
        return found if isinstance(found, type) else python_files.binder(found, variables)

    def _build(self, key: str, make: Function, given: Table) -> Function:
        known = kinds.of_function(make)
        self.kinds |= {f"{key}.{name}": kind for name, kind in known.items()}
        numeric = {name: None for name, x in given.items() if _is_numeric(make, name, x)}
        return tables.call(make, self._convert.table(given, {**numeric, **known}))


def _is_numeric(make: Callable[..., Any], key: str, value: object) -> bool:
    """Whether text given for a parameter of the user's own stands for a number."""
    argument = inspect.signature(make).parameters.get(key)
    if argument and (isinstance(argument.default, str) or argument.annotation in (str, "str")):
        return False
    texts = [x for x in jax.tree.leaves(value) if isinstance(x, str)]
    return any(map(quantities.is_quantity, texts)) or bool(
        argument and isinstance(argument.default, float) and any(x[:1].isdigit() for x in texts)
    )
