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
