import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import (
    beam,
    distance,
    random,
    turn,
)


def test_an_iteration_is_the_step_the_bounds_and_the_normalised_descent():
    space = orc.image_space((5, 4), 0.3, dtype="float64")
    x0, shift, upper = random(space), random(space, 1, -2, 1), random(space, 2, 1, 2)
    step = odl.IdentityOperator(space) + space.element(shift)
    result = orc.pocs(
        step,
        odl.functionals.L2NormSquared(space),
        x0,
        alpha=0.1,
        n_descent=3,
        n_iter=1,
        bounds=(0, upper),
    )
    start = np.clip(x0, 0, upper)
    x = np.clip(start + shift, 0, upper)
    assert (
        distance(result, x * (1 - 3 * 0.1 * np.linalg.norm(x - start) / np.linalg.norm(x))) < 1e-12
    )


def test_says_what_is_wrong():
    A = orc.Projector(orc.image_space((8, 8)), beam("flat", turn(3), 12))
    with pytest.raises(orc.InputError, match="ARTSweep"):
        orc.pocs(A, orc.TotalVariation(A.domain))
    with pytest.raises(orc.InputError, match="no gradient"):
        orc.pocs(orc.ARTSweep(A, A.range.one()), odl.functionals.IndicatorNonnegativity(A.domain))


@pytest.mark.parametrize("adaptive", [False, True])
def test_the_step_lengths_are_sidky_and_pans(adaptive):
    space = orc.image_space((5, 4), dtype="float64")
    x, target = random(space), random(space, 1, 2, 4)
    halfway = 0.5 * odl.IdentityOperator(space) + space.element(0.5 * target)
    found = orc.pocs(
        halfway,
        odl.functionals.L2NormSquared(space),
        x,
        alpha=0.3,
        n_descent=2,
        adaptive=adaptive,
        n_iter=12,
    )
    length, shrunk = None, 0
    for n in range(12):
        move = (0.995**n if adaptive else 1) * 0.5 * (target - x)
        if length is None or not adaptive:
            length = 0.3 * np.linalg.norm(move)
        x = (x + move) * (1 - 2 * length / np.linalg.norm(x + move))
        if adaptive and 2 * length > 0.95 * np.linalg.norm(move):
            length, shrunk = 0.95 * length, shrunk + 1
    assert distance(found, x) < 1e-12
    assert not adaptive or 0 < shrunk < 12
