"""A solution as an xarray dataset."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._methods.verdicts import Status

if TYPE_CHECKING:
    import xarray

MEMBER = "member"


def sweep_axes(over: Mapping[str, Any], rank: int) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The names of a sweep's `rank` leading axes, and the coordinates that label them."""
    if len(over) == rank:
        axes = tuple(over)
    else:  # zipped, or batched by the user's own vmap
        axes = (MEMBER,) if rank == 1 else tuple(f"{MEMBER}_{i}" for i in range(rank))
    coordinates = {}
    for name, values in over.items():
        values, axis = np.asarray(values), name if name in axes else MEMBER
        if values.size == len(values):
            coordinates[name] = (axis,), values.ravel()
        else:
            inner = tuple(f"{name}_index_{i}" for i in range(values.ndim - 1))
            coordinates[f"{name}_values"] = (axis, *inner), values
    return axes, coordinates


def variables(solution: Any) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Each saved array, with the names of the axes that follow the sweep's."""
    rank = np.ndim(solution.status)
    saves = {name: getattr(solution, name) for name in ("position", "momentum", "energy")}
    result: dict[str, Any] = {"status": ((), np.asarray(solution.status))}
    for name, values in (saves | solution.observables).items():
        inner = tuple(f"{name}_index_{i}" for i in range(values.ndim - rank - 1))
        axes = ("time", "dof") if name in ("position", "momentum") else ("time", *inner)
        result[name] = axes, np.asarray(values)
        if solution.standard_error:
            result[f"{name}_standard_error"] = axes, np.asarray(solution.standard_error[name])
    return result


def status_attributes() -> dict[str, Any]:
    """The meaning of each status, in the CF conventions."""
    return {
        "flag_values": np.array(list(Status), np.int32),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }


def to_dataset(solution: Any) -> "xarray.Dataset":
    import xarray as xr

    axes, coordinates = sweep_axes(solution.over, np.ndim(solution.status))
    ts = np.asarray(solution.ts)
    dataset = xr.Dataset(
        {name: (axes + inner, values) for name, (inner, values) in variables(solution).items()},
        coords={
            **coordinates,
            "time": ts.reshape(-1, ts.shape[-1])[0],
            "dof": np.arange(solution.position.shape[-1]),
        },
        attrs={"method": solution.method},
    )
    dataset["status"].attrs = status_attributes()
    return dataset
