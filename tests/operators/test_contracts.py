"""The checks that every operator and functional in the catalogue must pass."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import distance, random
from tests.operators.catalogue import FUNCTIONALS, LINEAR, NONLINEAR

EVERYTHING = LINEAR | NONLINEAR | FUNCTIONALS
dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])


def values(result):
    return np.asarray(result.data if hasattr(result, "space") else result)


@dtypes
@pytest.mark.parametrize("name", LINEAR)
def test_adjoint_and_transpose(name, dtype):
    op, tol = LINEAR[name](dtype), {"float32": 1e-5, "float64": 1e-12}[dtype]
    x, y = op.domain.element(random(op.domain)), op.range.element(random(op.range, 1))
    assert op(x).inner(y) == pytest.approx(x.inner(op.adjoint(y)), rel=tol)
    assert np.vdot(op(x).data, y.data) == pytest.approx(
        np.vdot(x.data, orc.transpose(op)(y).data), rel=tol
    )
    assert orc.check_adjoint(op, tol=tol)
    assert distance(op.adjoint.adjoint(x), op(x)) <= tol


@dtypes
@pytest.mark.parametrize("name", FUNCTIONALS)
def test_gradient(name, dtype):
    assert orc.check_gradient(FUNCTIONALS[name](dtype))


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_hessian(name):
    f = FUNCTIONALS[name]("float64")
    x, v = random(f.domain), random(f.domain, 1, -1, 1)
    hessian = pickle.loads(pickle.dumps(f.gradient.derivative(x)))
    expected = (f.gradient(x + 1e-6 * v) - f.gradient(x - 1e-6 * v)) / 2e-6
    assert distance(hessian(v), expected) < 1e-5
    assert orc.check_adjoint(hessian)


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_proximal_minimises_its_objective(name):
    f, sigma = FUNCTIONALS[name]("float64"), 0.02
    try:
        proximal = f.proximal(sigma)
    except NotImplementedError:
        pytest.skip("no proximal is standard")
    x = f.domain.element(random(f.domain))
    objective = f + 1 / (2 * sigma) * odl.functionals.L2NormSquared(f.domain).translated(x)
    expected = orc.lbfgs(objective, x, bounds=None, tol=1e-10, n_iter=3000)
    assert distance(proximal(x).data - x.data, expected.image - x.data) < 5e-3


@dtypes
@pytest.mark.parametrize("name", EVERYTHING)
def test_takes_any_array_and_leaves_it_alone(name, dtype):
    op = EVERYTHING[name](dtype)
    x = np.round(5 * random(op.domain))
    expected = values(op(op.domain.element(x.copy())))
    assert np.isfinite(expected).all()
    frozen = x.copy()
    frozen.flags.writeable = False
    forms = [x, x.astype(">f8"), x.astype("i2"), np.asfortranarray(x), x[::-1].copy()[::-1], frozen]
    for form in forms:
        np.testing.assert_array_equal(values(op(form)), expected)
        np.testing.assert_array_equal(form, frozen)
    for form in (op.domain.element(np.asfortranarray(x)), orc.Result(image=x, space=op.domain)):
        np.testing.assert_array_equal(values(op(form)), expected)


@pytest.mark.parametrize("name", EVERYTHING)
def test_refuses_a_wrong_shape_or_nan(name):
    op = EVERYTHING[name]("float32")
    with pytest.raises(orc.InputError, match=r"shape \(2, 3\)"):
        op(np.ones((2, 3)))
    x = random(op.domain)
    x.flat[3] = np.nan
    with pytest.raises(orc.InputError, match="1 NaN"):
        op(x)


@pytest.mark.parametrize("name", EVERYTHING)
def test_pickles_and_runs_on_several_threads(name):
    op = EVERYTHING[name]("float32")
    unused = pickle.loads(pickle.dumps(op))
    inputs = [random(op.domain, seed) for seed in range(6)]
    expected = [values(op(x)) for x in inputs]
    for clone in (unused, pickle.loads(pickle.dumps(op))):
        with ThreadPoolExecutor(3) as pool:
            np.testing.assert_array_equal([values(y) for y in pool.map(clone, inputs)], expected)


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
