"""Run the whole jobs here, and in the last release as git has it."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "3b9d29c"
HERE = Path(__file__).parent


def compare(names, figure):
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parents[1])
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for name in names:
            (ours, value), (theirs, old_value) = (
                run(name, root) for root in (HERE.parents[1], old)
            )
            print(
                f"  {name}: {ours:.3g} s, the release {theirs:.3g} s: {theirs / ours:.2f} times as "
                f"fast, with {value / old_value:.3f} times its {figure}",
                flush=True,
            )


def run(name, root):
    command = [sys.executable, "-W", "ignore", HERE / "jobs.py", name]
    return map(
        float, subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(root)}).split()
    )
