import re

import numpy as np
import pytest

from odlrecon.operators.algebra.batches import apply_batch
from tests.helpers import distance, random
from tests.operators.catalogue import LINEAR


@pytest.mark.parametrize(
    "name", [name for name in LINEAR if not re.search("unknown|complex", name)]
)
def test_a_batch_equals_one_at_a_time(name):
    op = LINEAR[name]("float64")
    for plain, transposed in ((op, False), (op.T, True)):
        xs = np.array([random(plain.domain, seed) for seed in range(17)])
        assert distance(apply_batch(op, xs, transposed), [plain @ x for x in xs]) < 1e-11
