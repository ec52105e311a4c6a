"""One projection pair at the size of Cho and Fessler's scanner."""

from odlrecon.studies.uniformity import scanner
from tests.benchmarks.bench_fan import pair
from tests.benchmarks.timing import peak_bytes, seconds


def run():
    A = scanner(1, 1)
    x = A.domain.one()
    peak, arrays = peak_bytes(pair(A, x)) + x.data.nbytes, 4 * (A.domain.size + A.range.size)
    print(f"  {A!r}: forward + back {seconds(pair(A, x)):.1f} s")
    print(
        f"  peak memory, input and results included: {peak / arrays:.1f} times the image plus the "
        "data"
    )
