import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import random, turn


@pytest.mark.parametrize("n", [1, 2, 7, 3000])
def test_a_power_of_any_height(n):
    space = odl.rn(2)
    step = odl.IdentityOperator(space) + space.one()
    assert (step**n)([0, 5]).data.tolist() == [n, 5 + n]


@pytest.mark.parametrize("index", [np.s_[::3], np.s_[2:9, 4:, 1:5]])
def test_a_curved_cone_beam_can_be_sliced(index):
    space = orc.image_space((8, 8, 6))
    whole = orc.cone_beam(turn(21), (20, 8), 2, source_origin=50, source_detector=90, curved=True)
    x = random(space)
    expected = orc.Projector(space, whole)(x).data[index]
    np.testing.assert_allclose(orc.Projector(space, whole[index])(x).data, expected, atol=1e-4)


def test_pythons_sum_of_our_operators_is_linear():
    D = orc.Differences(orc.image_space((4, 3)))
    v = random(D.range)
    np.testing.assert_allclose(sum(k * D for k in (1, 2)).T @ v, 3 * (D.T @ v), rtol=1e-5)


def test_a_long_sum_of_odls_own_is_searched_once(monkeypatch):
    from odlrecon.operators.algebra import odl_changes

    calls, search = [], odl_changes._holds_ours
    monkeypatch.setattr(odl_changes, "_holds_ours", lambda op: calls.append(1) or search(op))
    identity = odl.IdentityOperator(odl.rn(2))
    assert sum([identity] * 99, identity)([1, 2]).data.tolist() == [100, 200]
    assert len(calls) < 20 * 100


def test_arrays_of_odls_own_pieces_work_as_in_odl():
    f, identity = odl.functionals.L2NormSquared(odl.rn(1)), odl.IdentityOperator(odl.rn(1))
    assert [g([3]) for g in np.array([1.0, 2.0]) * f] == [9, 18]
    assert [op([3])[0] for op in np.hstack([identity, 2 * identity]) + identity] == [6, 9]
