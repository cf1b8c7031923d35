"""Result files: netCDF, laid out as docs/result-files.md describes."""

import importlib.metadata
import io
import os
import platform
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..._runtime import checks
from ..._solve import labelled
from .study import Study

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
_VERSION_KEY = "swpjax_format_version"

# The method, the row of members, and each variable with the axes that follow the members'.
Piece = tuple[int, slice, dict[str, np.ndarray]]


def environment() -> dict[str, Any]:
    """What a run's numbers depend on, besides its study."""
    packages = "swpjax", "jax", "jaxlib", "equinox", "diffrax", "numpy", "scipy"
    return {
        **{f"{name}_version": importlib.metadata.version(name) for name in packages},
        "python_version": platform.python_version(),
        "platform": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "device_count": jax.device_count(),
        "precision": checks.real_dtype().name,
    }


def _boxes(start: int, stop: int, shape: tuple[int, ...]) -> Iterator[tuple[tuple[Any, ...], int]]:
    """The flat range from `start` to `stop` as a few boxes, each with its number of entries."""
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    while start < stop and shape:
        axis = next(i for i, n in enumerate(strides) if start % n == 0 and start + n <= stop)
        *outer, first = map(int, np.unravel_index(start, shape)[: axis + 1])
        rows = min((stop - start) // strides[axis], shape[axis] - first)
        yield (*outer, slice(first, first + rows)), rows * strides[axis]
        start += rows * strides[axis]
    if not shape:
        yield (), 1


class _ShieldedFile(io.FileIO):
    """A file that keeps write errors from HDF5, which crashes after one, and raises on closing."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return size or 0

    def __exit__(self, *_: object) -> None:
        try:
            if self.error:
                raise self.error
            os.fsync(self.fileno())
        finally:
            self.close()


def write(path: Path, study: Study, pieces: Iterable[Piece]) -> None:
    """Write a result a piece at a time, so that it never has to fit in memory."""
    import h5netcdf

    shape = study.members.shape
    with _ShieldedFile(path, "w+") as raw, h5netcdf.File(raw, "w") as file:
        axes = _write_labels(file, study)
        for method, span, variables in pieces:
            if raw.error:
                return
            for name, values in variables.items():
                if name not in file.variables:
                    along = ("method", *axes, *("time", "dof")[: values.ndim - 1])
                    fill = None if name == "status" else np.nan
                    file.create_variable(name, along, values.dtype, fillvalue=fill)
                rest = values
                for box, count in _boxes(span.start, span.stop, shape):
                    block = rest[:count].reshape(-1, *shape[len(box) :], *values.shape[1:])
                    file.variables[name][method, *box] = block if shape else block[0]
                    rest = rest[count:]
        file.variables["status"].attrs.update(labelled.status_attributes())


def _write_labels(file: Any, study: Study) -> tuple[str, ...]:
    """Write the attributes and coordinates. Returns the names of the sweep's axes."""
    import h5py

    file.attrs.update({_VERSION_KEY: FORMAT_VERSION, "study": study.text} | environment())
    seeds = ", ".join(f"{name}: {seed}" for name, seed in study.seeds.items())
    file.attrs["seed"] = seeds or "none"
    if study.potential_source:
        file.attrs["potential_source"] = study.potential_source

    shape, labels = study.members.shape, np.array(list(study.methods), object)
    axes, coordinates = labelled.sweep_axes(study.members.over, len(shape))
    coordinates["time"] = ("time",), study.ts
    coordinates["dof"] = ("dof",), np.arange(study.packet.dimension)
    file.dimensions.update(method=len(labels), **dict(zip(axes, shape, strict=True)))
    file.create_variable("method", ("method",), h5py.string_dtype(), data=labels)
    for name, (along, values) in coordinates.items():
        sizes = zip(along, values.shape, strict=True)
        file.dimensions.update({key: n for key, n in sizes if key not in file.dimensions})
        file.create_variable(name, along, data=values)
    if extra := [name for name in coordinates if name not in file.dimensions]:
        file.attrs["coordinates"] = " ".join(extra)
    return axes


def open_result(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Open a file that `swpjax run` wrote, as an xarray dataset whose arrays load on demand.

    It is `xarray.open_dataset` with a check of the file and of its format version. Nothing in
    the file is ever run.
    """
    import xarray as xr

    Path(path).open("rb").close()  # so that a missing file is reported as such
    try:
        dataset = xr.open_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is truncated, damaged, or not a netCDF-4 file.") from error
    version = dataset.attrs.get(_VERSION_KEY)
    if isinstance(version, int | np.integer) and version <= FORMAT_VERSION:
        return dataset
    dataset.close()
    if version is None:
        raise ValueError(f"{path} is not a swpjax result: it has no {_VERSION_KEY}.")
    raise ValueError(
        f"{path} has format version {version}, but this swpjax reads up to {FORMAT_VERSION}. "
        "Upgrade swpjax."
    )
