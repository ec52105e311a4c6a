"""The papers' experiments. Each module has ``run(report, size)``, which fills a `Report`."""

from __future__ import annotations

STUDIES = {
    "spir": "spir",
    "noise": "noise",
    "uniformity": "uniformity",
    "em-tv": "em_tv",
    "limited-angle": "limited_angle",
}
"""The name on the command line, and the module."""
