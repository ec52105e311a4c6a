"""The checks that every operator and functional in the catalogue must pass."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import odl
import pytest
import scipy.sparse.linalg

import odlrecon as orc
from tests.helpers import distance, flat, random, unflat
from tests.operators.catalogue import CONSTRAINTS, FUNCTIONALS, LINEAR, NON_SMOOTH, NONLINEAR

EVERYTHING = LINEAR | NONLINEAR | FUNCTIONALS | NON_SMOOTH | CONSTRAINTS
dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])


def each_array(function, x):
    return tuple(map(function, x)) if isinstance(x, tuple) else function(x)


def read_only(x):
    return np.broadcast_to(x.copy(), x.shape)


@dtypes
@pytest.mark.parametrize("name", LINEAR)
def test_adjoint_and_transpose(name, dtype):
    op, tol = LINEAR[name](dtype), {"float32": 1e-5, "float64": 1e-12}[dtype]
    x, y = op.domain.element(random(op.domain)), op.range.element(random(op.range, 1))
    assert op(x).inner(y) == pytest.approx(x.inner(op.adjoint(y)), rel=tol)
    assert np.vdot(flat(op(x)), flat(y)) == pytest.approx(
        np.vdot(flat(x), flat(orc.transpose(op)(y))), rel=tol
    )
    assert orc.check_adjoint(op, tol=tol)
    assert distance(op.adjoint.adjoint(x), op(x)) <= tol


@pytest.mark.parametrize("name", LINEAR)
def test_acts_like_a_matrix(name):
    op = LINEAR[name]("float64")
    x, y = random(op.domain), random(op.range, 1)
    assert op.shape == op.T.shape[::-1] == (flat(y).size, flat(x).size)
    assert isinstance(op @ x, np.ndarray | tuple)
    assert distance(op @ x, op(x)) < 1e-14
    assert distance(op.T @ y, orc.transpose(op)(y)) < 1e-14
    bridge = orc.as_scipy(op)
    assert distance(bridge @ flat(x), op(x)) < 1e-14
    assert distance(bridge.H @ flat(y), op.T @ y) < 1e-14
    (largest,) = scipy.sparse.linalg.svds(bridge, 1, tol=1e-3, return_singular_vectors=False, rng=0)
    assert op.norm() == pytest.approx(largest, rel=2e-3)


@dtypes
@pytest.mark.parametrize("name", FUNCTIONALS)
def test_gradient(name, dtype):
    assert orc.check_gradient(FUNCTIONALS[name](dtype))


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_hessian(name):
    f = FUNCTIONALS[name]("float64")
    x, v = random(f.domain), random(f.domain, 1, -1, 1)
    hessian = pickle.loads(pickle.dumps(f.gradient.derivative(x)))
    ahead, behind = (unflat(f.domain, flat(x) + step * flat(v)) for step in (1e-6, -1e-6))
    expected = (f.gradient(ahead) - f.gradient(behind)) / 2e-6
    assert distance(hessian(v), expected) < 1e-5
    assert orc.check_adjoint(hessian, tol=1e-8)  # some Hessians are finite differences


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_grad_lipschitz_bounds_the_hessian_or_is_nan(name):
    f = FUNCTIONALS[name]("float64")
    for x in (random(f.domain), random(f.domain, 0, 0, 1e-4)):
        v = f.domain.element(random(f.domain, 1, -1, 1))
        hessian = f.gradient.derivative(x)
        for _ in range(10):
            v = hessian(v / v.norm())
        assert not v.norm() > f.grad_lipschitz


@pytest.mark.parametrize(
    "name", [name for name in FUNCTIONALS if FUNCTIONALS[name]("float32")._has_proximal]
)
def test_proximal_minimises_its_objective(name):
    f, sigma = FUNCTIONALS[name]("float64"), 0.02
    x = f.domain.element(random(f.domain))
    objective = f + 1 / (2 * sigma) * odl.functionals.L2NormSquared(f.domain).translated(x)
    expected = orc.lbfgs(objective, x, bounds=None, tol=1e-10, n_iter=3000)
    assert distance(flat(f.proximal(sigma)(x)) - flat(x), flat(expected) - flat(x)) < 5e-3


@pytest.mark.parametrize("name", NON_SMOOTH | CONSTRAINTS)
def test_no_point_nearby_beats_the_proximal(name):
    f, sigma = EVERYTHING[name]("float64"), 0.05
    x = f.domain.element(random(f.domain))
    z = f.proximal(sigma)(x)

    def objective(point):
        return f(point) + (point - x).norm() ** 2 / (2 * sigma)

    assert objective(z) < 0.99 * objective(x)
    for away in (x - z, z, *(f.domain.element(random(f.domain, seed, -1, 1)) for seed in (1, 2))):
        step = 0.05 * (x - z).norm() / away.norm()
        assert objective(z) < min(objective(z + step * away), objective(z - step * away))


@dtypes
@pytest.mark.parametrize("name", EVERYTHING)
def test_takes_any_array_and_leaves_it_alone(name, dtype):
    op = EVERYTHING[name](dtype)
    x = each_array(lambda a: np.round(5 * a), random(op.domain))
    expected = flat(op(op.domain.element(each_array(np.copy, x))))
    assert np.isfinite(expected).all() or name in CONSTRAINTS
    before = flat(x).copy()
    changes = [np.asarray, np.asfortranarray, lambda a: a[::-1].copy()[::-1], read_only]
    if not op.domain.is_complex:
        changes += [lambda a: a.astype(">f8"), lambda a: a.astype("i2")]
    forms = [each_array(change, x) for change in changes]
    forms += [op.domain.element(forms[1]), orc.Result(image=x, space=op.domain)]
    for form in forms:
        np.testing.assert_array_equal(flat(op(form)), expected)
        np.testing.assert_array_equal(flat(form), before)


@pytest.mark.parametrize("name", EVERYTHING)
def test_refuses_a_wrong_shape_or_nan(name):
    op = EVERYTHING[name]("float32")
    with pytest.raises(orc.InputError, match=r"shape \(5, 3\)"):
        op(np.ones((5, 3)))
    x = flat(random(op.domain))
    x[3] = np.nan
    with pytest.raises(orc.InputError, match="1 NaN"):
        op(unflat(op.domain, x))


@pytest.mark.parametrize("name", EVERYTHING)
def test_pickles_and_runs_on_several_threads(name):
    op = EVERYTHING[name]("float32")
    unused = pickle.loads(pickle.dumps(op))
    inputs = [random(op.domain, seed) for seed in range(6)]
    expected = [flat(op(x)) for x in inputs]
    for clone in (unused, pickle.loads(pickle.dumps(op))):
        with ThreadPoolExecutor(3) as pool:
            np.testing.assert_array_equal([flat(y) for y in pool.map(clone, inputs)], expected)


@pytest.mark.parametrize("kind", [orc.TotalVariation, orc.WaveletSparsity])
@pytest.mark.parametrize(("old", "new"), [(1e-6, 1.0), (None, 1.0), (1.0, None)])
def test_a_new_eps_reaches_everything(kind, old, new):
    space = orc.image_space((16, 16))
    changed, fresh, x = kind(space, eps=old), kind(space, eps=new), random(space)
    changed.eps = new
    assert changed(x) == fresh(x)
    assert changed.proximal(0.1)(x) == fresh.proximal(0.1)(x)


@pytest.mark.parametrize(
    ("name", "setting"), [("similarity", "h"), ("FDK", "filter"), ("SPECT", "collimator")]
)
def test_a_setting_that_would_be_ignored_cannot_be_changed(name, setting):
    op = LINEAR[name]("float32")
    with pytest.raises(AttributeError, match="Make a new one"):
        setattr(op, setting, getattr(op, setting))
