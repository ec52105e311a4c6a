import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from odlrecon.analysis.moments import Power


@given(st.integers(0, 2**32 - 1), st.booleans(), st.booleans())
def test_the_controlled_variance_is_that_of_a_dense_regression(seed, centred, complex_):
    rng = np.random.default_rng(seed)
    control, extra = 1 + rng.normal(size=(2, 40, 2)) @ [1, 1j if complex_ else 0]
    sample, power = (2 * control + extra)[:9], Power()
    for k in range(40):
        power.add(sample[k : k + 1] if k < 9 else None, control[k : k + 1])
    columns = np.transpose([control[:9], np.ones(9)][: 1 + centred])
    weights, residual = np.linalg.lstsq(columns, sample)[:2]
    spread = np.var(control, ddof=1) if centred else np.mean(np.abs(control) ** 2)
    assert power.value(centred) == pytest.approx(
        residual / (9 - centred) + abs(weights[0]) ** 2 * spread
    )
