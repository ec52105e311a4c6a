import matplotlib.pyplot as plt

import odlrecon as orc
from tests.helpers import small_projector


def test_a_result_is_a_picture_and_a_solve_can_be_watched():
    A = small_projector()
    result = orc.gp_bb(orc.LeastSquares(A, A.range.one()), n_iter=4, callback=orc.live(seconds=0))
    assert plt.gcf().axes[0].get_title() == "iteration 4"
    assert result._repr_png_().startswith(b"\x89PNG")
