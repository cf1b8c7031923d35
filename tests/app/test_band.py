"""The spectrum command."""

import argparse

import matplotlib.image
import numpy as np
import pytest
from helpers import close
from molecule_files import ANION, NEUTRAL, fchk, hess

import swpjax as swp
from swpjax._app import band, machine


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(machine, "configure", lambda: None)  # JAX has started already
    (tmp_path / "s0.fchk").write_text(fchk(ANION))
    (tmp_path / "s1.hess").write_text(hess(NEUTRAL))

    def run(options):
        parser = argparse.ArgumentParser()
        band.add_arguments(parser)
        band.run(parser.parse_args(["s0.fchk", "s1.hess", *options.split()]))
        return capsys.readouterr().out.splitlines()

    return run


@pytest.mark.slow
def test_it_writes_a_picture_a_table_and_the_lines_in_each_unit(command):
    strongest = {}
    for unit in "cm-1", "eV", "nm":
        printed = command(f"--temperature 300 --energies 0 0.15 --unit {unit} -o {unit}.png")
        position, _, assignment = printed[1].split(maxsplit=2)
        strongest[unit] = float(position)
        assert assignment == "0 -> 1^2" and len(printed) == 23
        assert matplotlib.image.imread(f"{unit}.png").std() > 0.02
        x, y = np.loadtxt(f"{unit}.csv", delimiter=",", skiprows=1).T
        close(abs(np.trapezoid(y, 1e7 / x if unit == "nm" else x)), 1, 1e-3)
    zero_point = (NEUTRAL.frequencies.sum() - ANION.frequencies.sum()) / 2
    line = (0.15 + zero_point + 2 * NEUTRAL.frequencies[0]) / swp.units.wavenumber
    close(list(strongest.values()), [line, line / 8065.544, 1e7 / line], 0, rtol=1e-4)

    swapped = pytest.warns(swp.AccuracyWarning, match="lies below")
    with swapped, pytest.raises(ValueError, match="no wavelength"):
        command("--unit nm")


@pytest.mark.parametrize("option", ["--temperature -1", "--broadening 0", "--lines 0"])
def test_a_bad_option_is_named(command, option):
    with pytest.raises(ValueError, match=option.split()[0]):
        command(option)
