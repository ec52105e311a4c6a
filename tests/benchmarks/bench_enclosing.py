"""What it costs to look for matter outside the grid, and to allow for it."""

import cProfile
import pstats

import numpy as np

import odlrecon as orc
from tests.benchmarks.timing import race
from tests.helpers import turn

HEAD, BALL = (
    orc.phantoms.shepp_logan(200, value=0.05),
    orc.phantoms.ellipse((26, 24, 20), value=0.02),
)
FAN = orc.fan_beam(turn(180), 400, 0.8, source_origin=600, source_detector=900)
NARROW_FAN = orc.fan_beam(turn(180), 200, 0.8, source_origin=600, source_detector=900)
CONE = orc.cone_beam(turn(90), (64, 64), 1.5, source_origin=250, source_detector=375)
CASES = {
    "the head fits": (orc.image_space((256, 256), 0.8), FAN, HEAD),
    "the ball fits": (orc.image_space((64, 64, 64)), CONE, BALL),
    "a zoom into the head": (orc.image_space((128, 128), 0.8), FAN, HEAD),
    "truncated views of the head": (orc.image_space((128, 128), 0.8), NARROW_FAN, HEAD),
    "a rod longer than the cone": (
        orc.image_space((64, 64, 64)),
        CONE,
        orc.phantoms.disc(26, value=0.02),
    ),
}
METHODS = {"tv": orc.tv, "pwls": lambda A, y, **options: orc.pwls(A, y, np.exp(-y), **options)}


def share_of_checks(job):
    """From a profile, since two timings would differ by more than this share."""
    profile = cProfile.Profile()
    profile.runcall(job)
    stats = pstats.Stats(profile)
    checks = ("inside_grid", "has_converged", "warnings")
    return sum(row[3] for key, row in stats.stats.items() if key[2] in checks) / stats.total_tt


def run():
    for case, (space, geometry, phantom) in CASES.items():
        A = orc.Projector(space, geometry)
        y = orc.simulate.transmission(orc.simulate.line_integrals(A, phantom), 1e5, seed=0)
        for name, method in METHODS.items():

            def unchecked(A=A, y=y, method=method):
                return method(A, y, enclose=False)

            def checked(A=A, y=y, method=method):
                return method(A, y)

            if checked().parameters["enclosing_shape"] is None:
                print(
                    f"  {case}, {name}: the checks take {share_of_checks(checked):.1%} of the time"
                )
            else:
                default, bare = race(checked, unchecked, rounds=2)
                print(
                    f"  {case}, {name}: {default:.1f} s, {default / bare:.1f} times the unchecked time"
                )
