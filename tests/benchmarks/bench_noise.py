"""32 noise samples at 256², 655 views and 1024 cells, beside the last release's."""

from tests.benchmarks.release import compare


def run():
    compare(["PWLS", "TV"], "mean noise")
