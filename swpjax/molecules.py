"""Molecules from quantum chemistry, and their vibronic spectra. All is in atomic units."""

from ._workflows.molecules.band import spectrum
from ._workflows.molecules.coordinates import NormalModes, normal_modes
from ._workflows.molecules.files import read
from ._workflows.molecules.lines import Lines, lines
from ._workflows.molecules.molecule import Molecule

__all__ = ["Lines", "Molecule", "NormalModes", "lines", "normal_modes", "read", "spectrum"]
