"""Study files: a system, a packet, times, methods and a sweep, in TOML."""

import codecs
import contextlib
import dataclasses
import hashlib
import inspect
import math
import tomllib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._methods.base import Method
from ..._methods.packets.adaptive import Adaptive
from ..._methods.packets.heller import Heller
from ..._methods.packets.semiclassical import Semiclassical
from ..._methods.quantum.grid import Grid
from ..._methods.quantum.hagedorn import Hagedorn
from ..._methods.trajectories.classical import Classical
from ..._methods.trajectories.egorov import Egorov
from ..._model.states import basis
from ..._model.states.packet import WavePacket
from ..._model.systems.potentials import CATALOGUE
from ..._model.systems.system import System
from ..._runtime import checks
from ..._workflows.members import Members, members
from . import user_potential

MOST_MEMBERS = 10**8
MOST_SAVES = 10**7
_LARGEST_FILE = 10**7
_METHODS = {
    kind.__name__.lower(): kind
    for kind in (Semiclassical, Classical, Heller, Egorov, Grid, Adaptive, Hagedorn)
}
_BASES = {"cube": basis.cube, "simplex": basis.simplex, "hyperbolic": basis.hyperbolic}


@dataclasses.dataclass(frozen=True)
class Study:
    text: str
    potential_source: str  # the text of the Python file that the study names, if any
    system: System
    packet: WavePacket
    ts: np.ndarray
    dt: float
    methods: dict[str, Method]
    members: Members
    seeds: dict[str, int]

    @property
    def fingerprint(self) -> dict[str, str]:
        texts = {"study": self.text, "potential file": self.potential_source}
        return {name: hashlib.sha256(text.encode()).hexdigest() for name, text in texts.items()}


def read_text(path: Path) -> str:
    """The text of a file as an editor may have saved it, with plain line ends."""
    with path.open("rb") as file:
        raw = file.read(_LARGEST_FILE + 1)
    if len(raw) > _LARGEST_FILE:
        raise ValueError(f"{path} is over {_LARGEST_FILE // 10**6} MB, too large for a study file.")
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:  # UTF-16 without a mark
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: not UTF-8 or UTF-16 text. Save it as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def load(path: Path) -> Study:
    """Read and check a study. If it names a Python file, that file is run."""
    text = read_text(path)
    with _within(str(path)):
        # DOS editors end a file with Ctrl-Z.
        tables = tomllib.loads(text.rstrip("\x1a"))
        tables = _keys(tables, ("system", "packet", "time"), ("methods", "sweep"))
        with _within("[system]"):
            system, source = _system(tables["system"], path.parent)
        with _within("[sweep]"):
            over, mode = _sweep(tables.get("sweep", {}))
        with _within("[packet]"):
            # What the sweep gives need not be given twice.
            first = {key: over[key][0] for key in ("q", "p", "hbar") if key in over}
            packet = _call(WavePacket, first | _table(tables["packet"]))
        with _within("[time]"):
            ts, dt = _times(tables["time"])
        methods, seeds = {}, {}
        for label, options in (_table(tables.get("methods", {})) or {"semiclassical": {}}).items():
            with _within(f"[methods.{label}]"):
                name, method = _method(label, _table(options), packet.dimension)
                checks.require("Each method's name", name not in methods, label, "be new")
                methods[name] = method
                if isinstance(method, Egorov):
                    seeds[name] = int(method.seed[0]) << 32 | int(method.seed[1])
        with _within("[sweep]"):
            runs = members(system, packet, over, mode) if over else Members({}, (), (), ())
            checks.require(
                "The number of members",
                runs.size <= MOST_MEMBERS,
                runs.size,
                f"be at most {MOST_MEMBERS:,}",
            )
    return Study(text, source, system, packet, ts, dt, methods, runs, seeds)


@contextlib.contextmanager
def _within(place: str) -> Iterator[None]:
    """Say where in the study an error is."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from error


def _table(value: Any) -> dict[str, Any]:
    checks.instance("This", value, dict, "a table")
    return dict(value)


def _keys(table: Any, required: Collection[str], optional: Collection[str] = ()) -> dict[str, Any]:
    table, known = _table(table), [*required, *optional]
    for key in table:
        if key not in known:
            raise ValueError(f"unknown key {key!r}. {checks.nearest(key, known)}")
    for key in required:
        if key not in table:
            raise ValueError(f"the key {key!r} is missing.")
    return table


def _name(what: str, value: Any, options: Collection[str]) -> str:
    """A name from `options`, in any case and with any separators: "Hénon-Heiles" will do."""
    checks.instance(what, value, str, "a name in quotes")
    letters = lambda text: "".join(filter(str.isalnum, text.lower().replace("é", "e")))
    spelt = {letters(option): option for option in options}
    return checks.choice(what, spelt.get(letters(value), value), options)


def _call(make: Callable[..., Any], table: Any) -> Any:
    """`make(**table)`, with the keys checked against its signature."""
    arguments = inspect.signature(make).parameters.values()
    if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        required = [argument.name for argument in arguments if argument.default is argument.empty]
        table = _keys(table, required, [x.name for x in arguments if x.name not in required])
    return make(**table)


def _system(table: Any, folder: Path) -> tuple[System, str]:
    table = _keys(table, ("potential",), ("mass", "parameters"))
    name, parameters, source = table["potential"], _table(table.get("parameters", {})), ""
    checks.instance("potential", name, str, 'a catalogue name or "file.py:name"')
    if ":" in name or name.endswith(".py"):
        make, source = user_potential.load(name, folder)
    else:
        make = CATALOGUE[_name("potential", name, CATALOGUE)]
    with _within("parameters"):
        potential = _call(make, parameters)
    return System(potential, table.get("mass", 1.0)), source


def _times(table: Any) -> tuple[np.ndarray, float]:
    table = _keys(table, ("stop", "step"), ("start", "saves"))
    start, stop = (float(checks.scalar(key, table.get(key, 0))) for key in ("start", "stop"))
    checks.require("stop", stop != start, stop, "differ from start")
    dt = float(checks.positive("step", table["step"]))
    every_step = math.ceil(min(abs(stop - start) / dt * (1 - 1e-9), 1e18)) + 1
    saves = checks.integer("saves", table.get("saves", every_step), least=2)
    checks.require("saves", saves <= MOST_SAVES, saves, f"be at most {MOST_SAVES:,}")
    return np.linspace(start, stop, saves), dt


def _sweep(table: Any) -> tuple[dict[str, Any], str]:
    table = _table(table)
    mode, over = _name("mode", table.pop("mode", "product"), ("product", "zip")), {}
    # TOML reads the dotted key potential.depth as a table within the table.
    nested = _table(table.pop("potential", {}))
    for name, values in (table | {f"potential.{key}": x for key, x in nested.items()}).items():
        if isinstance(values, dict):
            with _within(name):
                span = _keys(values, ("start", "stop", "count"))
                count = checks.integer("count", span["count"])
                checks.require(
                    "count", count <= MOST_MEMBERS, count, f"be at most {MOST_MEMBERS:,}"
                )
                start, stop = (checks.finite(key, span[key]) for key in ("start", "stop"))
                values = np.linspace(start, stop, count)
        listed = isinstance(values, list | np.ndarray) and len(values) > 0
        checks.require(name, listed, values, "be a list of values, or {start, stop, count}")
        over[name] = values
    return over, mode


def _method(label: str, options: dict[str, Any], d: int) -> tuple[str, Method]:
    """A table is named after its method, or has a name of its own and a `method` key."""
    own_name = "method" in options
    kind = _name("The method", options.pop("method", label), _METHODS)
    for key in {"frame", "density", "quadrature"} & set(options):
        options[key] = str(options[key]).lower()
    if "basis" in options:
        spec = _keys(options["basis"], (), _BASES)
        checks.require("basis", len(spec) == 1, spec, "have one key, as in {simplex = 10}")
        ((shape, size),) = spec.items()
        options["basis"] = basis.cube(size) if shape == "cube" else _BASES[shape](d, size)
    if "solver" in options:
        import diffrax

        solvers = ("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun")
        options["solver"] = getattr(diffrax, _name("solver", options["solver"], solvers))()
    return label if own_name else kind, _call(_METHODS[kind], options)
