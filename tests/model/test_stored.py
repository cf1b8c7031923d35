"""What users stored with release 0.1.0 still loads."""

import pickle

import equinox as eqx
import numpy as np
from helpers import ROOT, close

import swpjax as swp


def test_leaves_that_equinox_wrote():
    packet = swp.WavePacket(0, 0, 1)
    grid = swp.solve(swp.System(lambda x: x**2), packet, [0], dt=1, method=swp.Grid([(-8, 8)], 64))
    like = swp.System(swp.potentials.Morse()), packet, swp.Superposition(packet, swp.basis.cube(3))
    path = ROOT / "tests/data/leaves_0.1.0.eqx"
    system, packet, mixed, wave = eqx.tree_deserialise_leaves(path, (*like, grid.final))
    close([system.potential.depth, system.potential.steepness, system.mass], [4, 0.5, 2], 0)
    close([packet.q[0], packet.p[0], packet.n[0], packet.B[0, 0]], [0.3, 0.1, 1, 2], 1e-15)
    close(mixed.coefficients, [1, 2j, 0], 0)
    close(wave.values, packet(np.linspace(-1, 1.5, 64, endpoint=False)), 1e-12)


def test_a_pickle_finds_its_classes_where_they_were():
    assert pickle.loads(b"cswpjax._model.packet\nWavePacket\n.") is swp.WavePacket
    assert pickle.loads(b"cswpjax._methods.egorov\nEgorov\n.") is swp.Egorov
    assert pickle.loads(b"cswpjax._methods.base\nStatus\n.") is swp.Status
