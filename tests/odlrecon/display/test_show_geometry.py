import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import small_projector


def test_the_sketch_puts_the_source_where_it_is():
    lines = orc.show_geometry(small_projector(), view=0).axes[0].lines
    assert lines[0].get_xydata()[0] == pytest.approx(
        150 * np.array([np.sin(0.12217), -np.cos(0.12217)]), abs=0.01
    )
