"""Default `tv` beside the last release's."""

import os

from tests.benchmarks.release import compare


def run():
    walnut = ["walnut"] if "ODLRECON_DATA" in os.environ else []
    compare(["head, parallel", "head, fan", "cone", *walnut], "error")
