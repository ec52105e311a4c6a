import numpy as np
import odl
import pytest

import odlrecon as orc

FAULTS = [
    (lambda a: -a, "wrong sign"),
    (lambda a: 2 * a, "factor: 2 times"),
    (lambda a: 1.02 * a, "factor: 1.02 times"),
    (lambda a: np.roll(a, 1), "No sign or constant factor"),
    (lambda a: 0 * a, "is zero"),
]
dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])


class Mapping(odl.Operator):
    def __init__(self, space, function, adjoint=None):
        super().__init__(space, space, linear=adjoint is not None)
        self.function, self.adjoint_function = function, adjoint

    def _call(self, x):
        return self.function(x.data).astype(x.data.dtype)

    @property
    def adjoint(self):
        return Mapping(self.domain, self.adjoint_function, self.function)


class Quartic(odl.functionals.Functional):
    def __init__(self, space, fault):
        super().__init__(space)
        self.fault = fault

    def _call(self, x):
        return float(np.sum(x.data.astype(float) ** 4))

    @property
    def gradient(self):
        return Mapping(self.domain, lambda x: self.fault(4 * x**3 / self.domain.cell_volume))


@dtypes
@pytest.mark.parametrize(("fault", "message"), FAULTS)
def test_a_wrong_adjoint_is_explained(fault, message, dtype):
    op = Mapping(orc.image_space((30, 20), 0.5, dtype=dtype), np.flipud, lambda y: fault(y[::-1]))
    with pytest.raises(AssertionError, match=message):
        orc.check_adjoint(op)


@dtypes
@pytest.mark.parametrize(("fault", "message"), [*FAULTS, (lambda a: a / 4, "cell volume")])
def test_a_wrong_gradient_is_explained(fault, message, dtype):
    with pytest.raises(AssertionError, match=message):
        orc.check_gradient(Quartic(orc.image_space((30, 20), 0.5, dtype=dtype), fault))


@dtypes
def test_a_right_gradient_passes_on_a_large_image(dtype):
    space = orc.image_space((256, 256), 0.5, dtype=dtype)
    assert orc.check_gradient(Quartic(space, lambda a: a))
    assert orc.check_gradient(orc.TotalVariation(space))


@pytest.mark.parametrize("where", [np.s_[0], np.s_[:, -1], np.s_[-1, -1], np.s_[::2, ::2]])
def test_a_gradient_that_is_wrong_in_a_few_pixels_of_a_large_image(where):
    def value(x):
        return 0.5 * sum(np.sum(np.diff(x, axis=axis) ** 2) for axis in (0, 1))

    def right(x):
        p = np.pad(x, 1, "edge")
        return 4 * x - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2]

    def wrong(x):
        gradient = right(x)
        gradient[where] = 0
        return gradient

    space = orc.image_space((256, 256))
    assert orc.check_gradient(orc.functional(space, value, right))
    with pytest.raises(AssertionError, match="gradient is wrong"):
        orc.check_gradient(orc.functional(space, value, wrong))


@pytest.mark.parametrize("seed", range(3))
def test_right_gradients_pass_on_a_large_image_in_float32(seed):
    space = orc.image_space((256, 256), 0.5)
    D = odl.Gradient(space)
    for f in (
        orc.TotalVariation(space, eps=0),
        odl.functionals.L2NormSquared(space),
        odl.functionals.Huber(D.range, 0.3) @ D,
    ):
        assert orc.check_gradient(f, seed=seed)
