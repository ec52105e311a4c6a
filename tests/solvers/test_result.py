import numpy as np

import odlrecon as orc


def test_the_summary_gives_the_reason_and_the_plain_settings():
    def summary(**fields):
        return orc.Result(image=np.ones(2), space=orc.image_space((2,)), **fields).summary()

    assert (
        summary(parameters={"beta": 1 / 3, "kappa": np.ones(2), "n": 2})
        == "direct, beta=0.3333, n=2"
    )
    assert summary(stop_reason="callback", n_iter=1) == "callback after 1 iteration"
    assert summary(stop_reason="converged", n_iter=2) == "converged after 2 iterations"
