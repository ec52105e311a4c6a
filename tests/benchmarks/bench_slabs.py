"""Peak memory and time of the command on volumes that need slabs. Linux only."""

import subprocess
import sys
import tempfile
import time

import numpy as np

from tests.long_scans import write_long_scan

SCRIPT = """
import sys
from odlrecon.command import main
assert main(sys.argv[1:]) == 0
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


def measured(folder, output, *flags):
    """The peak of the resident memory in MB, and the seconds."""
    command = [sys.executable, "-c", SCRIPT, "reconstruct", "scan.h5", "-o", output, "--force"]
    start = time.perf_counter()
    done = subprocess.run(
        [*command, *flags], cwd=folder, capture_output=True, text=True, check=True
    )
    return 1.024e-3 * int(done.stdout.split()[-1]), time.perf_counter() - start


def case(name, method, budget, size, *, compare=True, **options):
    with tempfile.TemporaryDirectory() as folder:
        # The interpreter's own memory is the peak on a tiny scan, with the same libraries in use.
        source = options.get("source") and 300
        tiny = write_long_scan(f"{folder}/scan.h5", 24, 24, 30, source=source)
        own = [measured(folder, "tiny.npy", *tiny, "-m", method)[0] for _ in range(2)][-1]
        flags = [*write_long_scan(f"{folder}/scan.h5", *size, **options), "-m", method]
        peak, seconds = measured(folder, "slabs.npy", *flags, f"--memory={budget}MB")
        slabs = np.load(f"{folder}/slabs.npy", mmap_mode="r")
        print(
            f"  {name}: a volume of {slabs.nbytes / 1e6:.0f} MB with --memory {budget}MB took "
            f"{peak - own:.0f} MB above the interpreter's {own:.0f}, and {seconds:.0f} s"
        )
        if compare:
            peak, seconds = measured(folder, "whole.npy", *flags)
            whole = np.load(f"{folder}/whole.npy")
            errors = np.linalg.norm(slabs - whole, axis=(0, 1)) / np.linalg.norm(whole, axis=(0, 1))
            print(
                f"    as a whole {peak - own:.0f} MB and {seconds:.0f} s; slices differ by "
                f"{errors.mean():.1g}, and the worst by {errors.max():.1g}",
                flush=True,
            )


def run():
    case("FBP", "fbp", 32, (128, 200, 180), repeat=10)
    case("FBP, ten times the rows", "fbp", 32, (128, 200, 180), repeat=100, compare=False)
    case("FDK", "fbp", 56, (384, 384, 360), source=1000)
    case("TV", "tv", 16, (48, 200, 72), repeat=35, compare=False)
    case("TV", "tv", 60, (64, 256, 90))
    case("TV with a cone beam", "tv", 80, (64, 192, 120), source=500)
