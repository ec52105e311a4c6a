"""Every argument of every method and solver has an effect. A new argument needs one row in TABLE.

The plain calls fix the start, the weight and eps. So an argument that reaches only those automatic
choices, and not the objective, leaves the image as it was and fails.
"""

import inspect

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import odlrecon as orc
from odlrecon import (
    a_reg,
    admm,
    cgls,
    decompose,
    directional_roughness,
    em_tv,
    fbp,
    fista,
    gp_bb,
    lbfgs,
    mlem,
    n_reg,
    ordered_subsets,
    pdhg,
    piccs,
    plug_and_play,
    pocs,
    pocs_tv,
    pwls,
    r_reg,
    reconstruct,
    sirt,
    spir,
    symmetric_start,
    tv,
    variance_reg,
)
from tests.helpers import beam, blobs, distance, random, turn

SPACE = orc.image_space((16, 16), 5, dtype="float64")
A, TURNED = (orc.Projector(SPACE, beam("parallel", turn(20, 200, a), 24, 5)) for a in (0, 30))
TRUTH, X0 = 50 * blobs().image(SPACE), random(SPACE)
Y, W = A(TRUTH).data * random(A.range, 1, 0.9, 1.1), random(A.range, 2)
WIDE_Y = orc.simulate.line_integrals(A, orc.phantoms.disc(52))  # the grid ends at 40
GAPS = W * (W > 0.6)  # for the methods that only ask whether a weight is zero
TV, SQUARES = orc.TotalVariation(SPACE, eps=0.01), orc.LeastSquares(A, Y)
LIKELIHOOD = orc.PoissonLikelihood(A, Y)

HEAD_SPACE, HEAD = orc.image_space((48, 48), 4.6), orc.phantoms.shepp_logan(200)
ARC, LATER_ARC = (
    orc.Projector(HEAD_SPACE, orc.parallel_beam(turn(35, 140, a), 100, 2.5)) for a in (0, 5)
)
HEAD_Y = orc.simulate.line_integrals(ARC, HEAD)


def denoise(image, sigma):
    return gaussian_filter(np.clip(image, 0, 1), 20 * sigma)


OBLONG = orc.image_space((16, 16), (5, 6))
FEW = {"x0": X0, "n_iter": 8}
PENALIZED = {"A": A, "y": Y, "weight": 20, "eps": 0.01, **FEW}
PLAIN_CALLS = {
    fbp: {"A": A, "y": Y},
    tv: PENALIZED,
    reconstruct: {"data": SQUARES, "penalty": TV, "weight": 20, **FEW},
    spir: {**PENALIZED, "prior": TRUTH},
    piccs: {**PENALIZED, "prior": TRUTH},
    pwls: {"A": A, "y": Y, "weights": None, "beta": 100, "design": "uniform", **FEW},
    pocs_tv: {"A": A, "y": Y, **FEW},
    em_tv: {"A": A, "counts": Y, **FEW},
    symmetric_start: {"A": ARC, "y": HEAD_Y},
    decompose: {"low": X0, "high": random(SPACE, 1), "basis": [[2, 3], [1, 2]]},
    a_reg: {"A": A, "w": W},
    r_reg: {"A": A, "w": W},
    directional_roughness: {"A": A, "w": W},
    n_reg: {"A": A, "w": W, "beta": 1e3, "extra": W[::-1]},
    variance_reg: {"A": A, "w": W, "beta": 1e3, "extra": W[::-1]},
    gp_bb: {"objective": SQUARES + 20 * TV, **FEW},
    lbfgs: {"objective": SQUARES + 20 * TV, **FEW},
    ordered_subsets: {"objective": SQUARES + 20 * TV, **FEW},
    **{f: {"objective": SQUARES + 20 * TV, **FEW} for f in (pdhg, admm, fista)},
    cgls: {"A": A, "y": Y, **FEW},
    sirt: {"A": A, "y": Y, **FEW},
    mlem: {"objective": LIKELIHOOD + TV, **FEW},
    plug_and_play: {"data": SQUARES, "denoiser": denoise, "weight": 300, **FEW, "n_iter": 7},
    pocs: {"data_step": orc.ARTSweep(A, Y), "regularizer": TV, **FEW},
}

WITH_TV = [tv, spir, piccs]
MINIMISERS = [gp_bb, lbfgs, ordered_subsets, pdhg, admm, fista]
ALTERNATING = [pocs, pocs_tv, em_tv]
BOUNDED = [*WITH_TV, pwls, *MINIMISERS, *ALTERNATING, sirt, plug_and_play, reconstruct]
ITERATIVE = [*BOUNDED, mlem, cgls]
FOR_NOISE = [n_reg, variance_reg]
DESIGNS = [a_reg, r_reg, directional_roughness, *FOR_NOISE]


def stop(x):
    raise StopIteration


def row(functions, name, value, **both):
    """Set one argument of each function's plain call. ``both`` goes to the two calls compared."""
    return [(function, name, value, both) for function in functions]


TABLE = [
    *row(ITERATIVE, "x0", X0.T),
    *row(ITERATIVE, "n_iter", 2),
    *row(ITERATIVE, "tol", 10),
    *row(ITERATIVE, "callback", stop),
    *row(ITERATIVE, "progress", True),
    *row(ITERATIVE, "metrics", {"largest": np.max}),
    *row([*BOUNDED, cgls], "bounds", (0.2, 0.9)),
    *row([cgls, sirt], "A", TURNED),
    *row([cgls, sirt], "y", Y[::-1]),
    *row([cgls, sirt], "weights", W),
    *row([admm, fista], "n_inner", 1),
    *row([fbp, *WITH_TV, pwls, pocs_tv, em_tv, *DESIGNS], "A", TURNED),
    *row([fbp, *WITH_TV, pwls, pocs_tv], "y", Y[::-1]),
    *row([fbp, pocs_tv], "weights", GAPS),
    *row([*WITH_TV, pwls], "weights", W),
    *row([*WITH_TV, pwls, reconstruct], "fidelity", 38, n_iter=60),
    *row([*WITH_TV, pwls, reconstruct], "solver", gp_bb),
    *row([*WITH_TV, reconstruct], "weight", 100),
    *row([reconstruct], "data", orc.LeastSquares(TURNED, Y)),
    *row([reconstruct], "penalty", orc.Roughness(SPACE)),
    *row([*WITH_TV, pocs_tv], "eps", 1),
    *row([*WITH_TV, lbfgs], "memory", 1),
    *row([spir, piccs], "prior", TRUTH.T),
    *row([*WITH_TV, pwls, pocs_tv], "enclose", False, y=WIDE_Y),
    *row([em_tv], "enclose", False, counts=WIDE_Y),
    *row([pwls], "isotropic", True, A=orc.Projector(OBLONG, A.geometry)),
    *row([fbp], "filter", "hann"),
    *row([spir], "tv_share", 0.5),
    *row([spir], "refine", True),
    *row([piccs], "alpha", 0.3),
    *row([pwls, *FOR_NOISE], "beta", 300),
    *row([pwls], "design", "r-reg"),
    *row([pwls], "potential", orc.Huber(0.05)),
    *row([pwls], "fwhm", 14, beta="auto"),
    *row([pwls, ordered_subsets, mlem, em_tv, pdhg], "n_subsets", 4),
    *row([pdhg], "seed", 1, n_subsets=4),
    *row(ALTERNATING, "alpha", 0.02),
    *row(ALTERNATING, "n_descent", 1),
    *row(ALTERNATING, "adaptive", True),
    *row([pocs_tv], "relaxation", 0.3),
    *row([pocs_tv], "order", "spread"),
    *row([em_tv], "counts", Y[::-1]),
    *row([em_tv], "prefilter", "combined"),
    *row([em_tv], "background", 5),
    *row([em_tv], "n_em", 1),
    *row([symmetric_start], "A", LATER_ARC),
    *row([symmetric_start], "y", 2 * HEAD_Y),
    *row([symmetric_start], "depth", 1),
    *row([symmetric_start], "n_refine", 0),
    *row([symmetric_start], "axis", "horizontal"),
    *row([decompose], "low", X0.T),
    *row([decompose], "high", X0.T),
    *row([decompose], "basis", [[2, 5], [1, 2]]),
    *row([decompose], "energies", (50, 90), basis=("water", "iodine"), energies=(47, 61)),
    *row([decompose], "method", "iterative"),
    *row([decompose], "smoothing", 1, method="iterative"),
    *row(DESIGNS, "w", W**2),
    *row(DESIGNS, "extra", W),
    *row(DESIGNS[1:], "G", A.geometry),
    *row(DESIGNS[1:], "exact", True),
    *row([directional_roughness], "potential", orc.Huber(0.05)),
    *row([directional_roughness], "isotropic", True, A=orc.Projector(OBLONG, A.geometry)),
    *row([pwls], "extra", W),
    *row([pwls], "G", A.geometry, design="r-reg"),
    *row([pwls], "exact", True, design="r-reg", weights=W),
    *row([pwls], "reference", (4, 11), design="variance", weights=W, beta=1e3),
    *row(FOR_NOISE, "reference", (4, 11)),
    *row(MINIMISERS, "objective", SQUARES),
    *row([gp_bb], "kappa", 1),
    *row([lbfgs], "variant", "projected"),
    *row([lbfgs], "subsets", True),
    *row([lbfgs], "stop_at_noise", True, subsets=True, n_iter=50),
    *row([lbfgs], "stop_at_noise", True, objective=SQUARES + 0.2 * TV, n_iter=500),
    *row([lbfgs], "memory", 1, variant="projected"),
    *row([ordered_subsets], "momentum", False),
    *row([ordered_subsets], "refresh", 2),
    *row([mlem], "objective", LIKELIHOOD),
    *row([mlem], "n_inner", 1),
    *row([pocs], "data_step", orc.ARTSweep(TURNED, Y)),
    *row([plug_and_play], "data", orc.LeastSquares(TURNED, Y)),
    *row([plug_and_play], "denoiser", lambda x: gaussian_filter(x, 2)),
    *row([plug_and_play], "method", "red"),
    *row([plug_and_play], "weight", 1000),
    *row([plug_and_play], "sigma", 0.02),
    *row([plug_and_play], "window", (0, 0.5)),
    *row([plug_and_play], "value_range", (0, 2), sigma=0.05),
    *row([plug_and_play], "n_inner", 1),
    *row([plug_and_play, reconstruct], "enclose", False, data=orc.LeastSquares(A, WIDE_Y)),
    *row([pocs], "regularizer", orc.Roughness(SPACE)),
]


def image(function, arguments):
    found = function(**arguments)
    if isinstance(found, orc.Roughness):
        return found.grad(X0)
    return np.asarray(getattr(found, "images", found))


@pytest.mark.parametrize(
    ("function", "name", "value", "both"), TABLE, ids=[f"{f.__name__}-{n}" for f, n, *_ in TABLE]
)
def test_an_argument_has_its_effect(function, name, value, both, capsys):
    arguments = PLAIN_CALLS[function] | both
    if name == "metrics":
        result = function(**arguments, metrics=value)
        assert len(result.history["largest"]) == result.n_iter
        assert result.history["largest"][-1] == result.image.max()
        return
    if (function, name) == (cgls, "bounds"):
        with pytest.raises(orc.InputError, match="Use sirt"):
            cgls(**arguments, bounds=value)
        return
    plain = image(function, arguments)
    assert capsys.readouterr() == ("", "")
    changed = image(function, arguments | {name: value})
    if name == "progress":
        assert f"0/{arguments['n_iter']}" in capsys.readouterr().err
        np.testing.assert_array_equal(changed, plain)
    else:
        assert distance(changed, plain) > 1e-4
    if name == "callback":
        np.testing.assert_array_equal(changed, image(function, arguments | {"n_iter": 1}))


def public_functions(*folders):
    found = [getattr(orc, name) for name in orc.__all__ if name != "prepare"]  # it gives no image
    return [f for f in found if inspect.isfunction(f) and f.__module__.startswith(folders)]


@pytest.mark.parametrize("function", public_functions("odlrecon.methods.", "odlrecon.solvers."))
def test_the_table_misses_no_argument(function):
    parameters = inspect.signature(function).parameters
    rest = next((name for name, p in parameters.items() if p.kind is p.VAR_KEYWORD), None)
    covered = {name if name in parameters else rest for f, name, *_ in TABLE if f is function}
    assert covered == set(parameters)
