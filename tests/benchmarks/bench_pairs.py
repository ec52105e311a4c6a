"""The Fan and Cone pairs beside the last release's."""

from tests.benchmarks.release import compare


def run():
    compare(["fan pair", "cone pair"], "mean")
