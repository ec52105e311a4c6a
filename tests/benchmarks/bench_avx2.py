"""The Fan and Cone pairs compiled for AVX2, beside those compiled for this processor."""

import os
import subprocess
import sys
import tempfile

from tests.benchmarks.bench_cone import cone_case
from tests.benchmarks.bench_fan import fan_case, pair
from tests.benchmarks.timing import race


def times():
    return race(*(pair(A, A.domain.one()) for A in (fan_case(), cone_case())), rounds=2)


def run():
    with tempfile.TemporaryDirectory() as cache:
        narrow = {
            "NUMBA_CPU_NAME": "haswell",
            "NUMBA_CPU_FEATURES": "+avx2,+fma",
            "NUMBA_CACHE_DIR": cache,
        }
        found = subprocess.check_output([sys.executable, "-m", __name__], env=os.environ | narrow)
    for name, slow, fast in zip(("Fan", "Cone"), map(float, found.split()), times(), strict=True):
        print(
            f"  {name}: {slow:.2f} s with AVX2, {fast:.2f} s here: {slow / fast:.2f} times as long"
        )


if __name__ == "__main__":
    print(*times())
