"""The estimated error of a run."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..._methods.base import STANDARD
from ..._runtime import checks
from ..._solve.solution import Solution

Errors = dict[str, Float[np.ndarray, "T ..."]]

_SHOWN_TIMES = 6
_MEANS = ("position", "momentum")


@dataclasses.dataclass(frozen=True, repr=False)
class ErrorEstimate:
    """What `estimate_error` returns. Print it for a table, and draw it with `swpjax.plot.error`.

    Each error is absolute, and is the largest up to its time. It is infinite from where the run,
    or one that it is held against, broke down, and where nothing can be held against it.

    Attributes:
        solution: The run that was judged.
        step: The error from the time step, for `"position"`, `"momentum"`, `"energy"` and each
            observable.
        model: Likewise, the error that remains however short the step: that of the method's
            equations, and of its samples, grid or basis.
    """

    solution: Solution
    step: Errors
    model: Errors

    @property
    def ts(self) -> Float[np.ndarray, " T"]:
        """The save times."""
        return np.asarray(self.solution.ts)

    @property
    def position(self) -> Float[np.ndarray, "T d"]:
        """The error of ⟨x⟩, from the step and the model together."""
        return self._total("position")

    @property
    def momentum(self) -> Float[np.ndarray, "T d"]:
        """The error of ⟨p⟩."""
        return self._total("momentum")

    @property
    def energy(self) -> Float[np.ndarray, " T"]:
        """The error of ⟨H⟩."""
        return self._total("energy")

    @property
    def observables(self) -> Errors:
        """The error of each observable, by name."""
        return {name: self._total(name) for name in self.step if name not in STANDARD}

    def _total(self, name: str) -> Float[np.ndarray, "T ..."]:
        return self.step[name] + self.model[name]

    def trusted_until(self, tolerance: float, of: str | Sequence[str] | None = None) -> float:
        """The last save time up to which the error is within `tolerance`, or else the first.

        `of` names the quantities that must meet it. By default they are the position, the
        momentum and the observables, so name one if their units are far apart.
        """
        tolerance = checks.positive("tolerance", tolerance)
        names = [*_MEANS, *self.observables] if of is None else [of] if isinstance(of, str) else of
        errors = [self._total(checks.choice("of", name, list(self.step))) for name in names]
        good = np.max([largest(x) for x in errors], axis=0) <= tolerance
        return float(self.ts[max(0, np.count_nonzero(good) - 1)])

    def __repr__(self) -> str:
        names = [*_MEANS, *self.observables]
        lines = [
            f"Estimated error of {self.solution.method}, from the step + from the model",
            f"{'t':>10}" + "".join(f"{name:>22}" for name in names),
        ]
        for i in np.unique(np.linspace(0, len(self.ts) - 1, _SHOWN_TIMES).round().astype(int)):
            parts = ([largest(part[name])[i] for part in (self.step, self.model)] for name in names)
            cells = (f"{step:.1e} + {model:7.1e}".rjust(22) for step, model in parts)
            lines.append(f"{self.ts[i]:10.4g}" + "".join(cells))
        if not self.solution.ok:
            lines.append(f"FAILED: {self.solution.message}")
        return "\n".join(lines)


def largest(errors: Float[np.ndarray, "T ..."]) -> Float[np.ndarray, " T"]:
    """The error of the worst entry at each time."""
    return errors.reshape(len(errors), -1).max(1, initial=0)
