"""The result of a fit."""

import dataclasses
from typing import Any

import numpy as np

from ..._model.systems.system import System
from ..._runtime import notebook
from .experiments import Experiment

_MOST_ROWS = 20


@dataclasses.dataclass(frozen=True, repr=False)
class FitResult:
    """What `fit` returns. Print it for a summary, and draw it with `swpjax.plot.fit`.

    Attributes:
        system: The system with the fitted values.
        packet: The packet with the fitted values, or a list of them if `fit` was given several.
        loss: The final loss. By default, the mean of the squared residuals in units of their
            error bars, which is near one for a good fit.
        history: The loss at the start and after each step.
        converged: Whether the fit reached a minimum.
        parameters: The fitted values, by name.
        standard_errors: Their standard errors, infinite where the data do not determine them.
            Without error bars they are scaled to the scatter of the residuals. None with a
            custom loss, or with more than 100 unknowns and no least-squares solver.
        predictions: For each experiment, the fitted model's values by name.
    """

    system: System
    packet: Any
    loss: float
    history: np.ndarray
    converged: bool
    parameters: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray] | None
    predictions: list[dict[str, np.ndarray]]
    _experiments: list[Experiment]
    _weighted: bool
    _passed_over: list[str]

    def _rows(self) -> list[tuple[str, Any, Any]]:
        return [
            (
                name + (f"[{', '.join(map(str, index))}]" if values.size > 1 else ""),
                values[index],
                self.standard_errors[name][index] if self.standard_errors else None,
            )
            for name, values in self.parameters.items()
            for index in np.ndindex(values.shape)
        ]

    @property
    def undetermined(self) -> list[str]:
        """The parameters that the data do not determine, alone or in combination."""
        return [name for name, _, error in self._rows() if error == np.inf]

    def _repr_html_(self) -> str:
        title, *lines = repr(self).splitlines()
        rows = self._rows() if len(self._rows()) <= _MOST_ROWS else []
        spread = lambda x: "" if x is None else "not determined" if x == np.inf else f"{x:.2g}"
        table = [(name, f"{value:.6g}", spread(error)) for name, value, error in rows]
        notes = lines[: len(lines) - len(rows)]
        return notebook.summary(title, [("", "value", "standard error"), *table], notes)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "did NOT converge"
        lines = [
            f"Fit {outcome} in {len(self.history) - 1} steps: "
            f"loss {self.history[0]:.3g} → {self.loss:.3g}"
        ]
        if self._passed_over:
            names = ", ".join(self._passed_over)
            lines.append(f"  held fixed, not being floating-point arrays: {names}")
        rows = self._rows()
        if len(rows) > _MOST_ROWS:
            lines.append(f"  {len(rows)} parameters in {', '.join(self.parameters)}")
            if self.undetermined:
                lines.append(f"  {len(self.undetermined)} are not determined by the data")
            return "\n".join(lines)
        width = max(len(name) for name, _, _ in rows)
        for name, value, error in rows:
            spread = "" if error is None else f"± {error:.2g}"
            spread = "not determined by the data" if error == np.inf else spread
            lines.append(f"  {name:<{width}} {value:>12.6g} {spread}".rstrip())
        return "\n".join(lines)
