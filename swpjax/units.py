"""Laboratory units in atomic units, where ħ = 1.

Multiply to convert to atomic units and divide to convert back: `2.67 * angstrom`,
`energy / wavenumber`. The values are CODATA's, from `scipy.constants`.
"""

from scipy import constants as _si

__all__ = ["angstrom", "dalton", "electronvolt", "femtosecond", "hbar", "wavenumber"]

hbar: float = 1.0
"""Planck's constant over 2π."""

wavenumber: float = 100 / _si.value("hartree-inverse meter relationship")
"""One cm⁻¹, as an energy."""

electronvolt: float = 1 / _si.value("Hartree energy in eV")
"""One eV."""

femtosecond: float = _si.femto / _si.value("atomic unit of time")
"""One fs."""

angstrom: float = _si.angstrom / _si.value("Bohr radius")
"""One Å."""

dalton: float = _si.atomic_mass / _si.electron_mass
"""One u, the unified atomic mass unit."""
