"""A new process up to its first projection pair, with an empty and a filled cache of kernels."""

import os
import subprocess
import sys
import tempfile

from tests.benchmarks.timing import seconds

SCRIPT = """
from tests.benchmarks.bench_fan import fan_case
A = fan_case()
A.adjoint(A(A.domain.one()))
"""


def run():
    with tempfile.TemporaryDirectory() as cache:
        env = {**os.environ, "NUMBA_CACHE_DIR": cache}
        first, *later = (
            seconds(lambda: subprocess.run([sys.executable, "-c", SCRIPT], env=env, check=True))
            for _ in range(4)
        )
    print(f"  first run {first:.1f} s, later runs {min(later):.1f} s")
