from itertools import pairwise

import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import (
    Counting,
    random,
)


def test_history_and_odl_callbacks(solve, objective):
    store, x0 = odl.solvers.CallbackStore(), random(objective.domain)
    result = solve(
        objective, x0, n_iter=7, callback=store & odl.solvers.CallbackApply(lambda x: x.set_zero())
    )
    assert (result.n_iter, result.stop_reason) == (7, "iteration limit")
    np.testing.assert_allclose(result.history["objective"], [objective(x) for x in store.results])
    np.testing.assert_array_equal(store.results[-1].data, np.asarray(result))
    np.testing.assert_array_equal(x0, random(objective.domain))
    assert objective(result) == pytest.approx(result.history["objective"][-1])
    assert "iteration limit after 7" in repr(result)


def test_a_callback_can_stop_it_and_ctrl_c_keeps_the_iterate(solve, objective):
    def raising(error):
        seen = []
        return lambda x: seen.append(x) if len(seen) < 2 else (_ for _ in ()).throw(error)

    def stop(x):
        raise StopIteration

    assert solve(objective, callback=stop).stop_reason == "callback"
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(objective, callback=raising(KeyboardInterrupt))
    assert caught.value.result.stop_reason == "interrupted"
    np.testing.assert_array_equal(caught.value.result, solve(objective, n_iter=3))


def test_never_returns_its_start_in_silence(solve, problem):
    with pytest.warns(orc.ReconstructionWarning, match="start unchanged"):
        solve(orc.LeastSquares(problem[0], -np.abs(problem[1])))


def test_raises_on_non_finite_values(solve, problem):
    class Failing(Counting):
        def _call(self, x):
            return super()._call(x) * (1.0 if self.calls < 4 else float("nan"))

    with pytest.raises(FloatingPointError, match="not finite"):
        solve(orc.LeastSquares(Failing(problem[0]), problem[1]))


def test_the_change_is_relative_and_stops_after_five_small_ones(solve, objective):
    iterates = [objective.domain.one()]
    result = solve(objective, iterates[0], tol=1e-3, callback=iterates.append)
    changes = [(new - old).norm() / max(new.norm(), old.norm()) for old, new in pairwise(iterates)]
    np.testing.assert_allclose(result.history["change"], changes)
    assert result.stop_reason == "converged"
    assert max(changes[-5:]) < 1e-3 <= changes[-6]


def test_an_image_that_stays_zero_has_converged():
    space = orc.image_space((3, 3))
    with pytest.warns(orc.ReconstructionWarning, match="start unchanged"):
        result = orc.pocs(odl.IdentityOperator(space), orc.TotalVariation(space))
    assert result.stop_reason == "converged"
