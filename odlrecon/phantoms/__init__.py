"""Test objects, which can be drawn on any grid and have exact line integrals (see `simulate`)."""

from __future__ import annotations

from odlrecon.phantoms.cone_beam import performance, thorax
from odlrecon.phantoms.dual_energy import contrast_rods, line_pairs, rods
from odlrecon.phantoms.emission import nema_iec, torso
from odlrecon.phantoms.heads import head, shepp_logan
from odlrecon.phantoms.shapes import Phantom, box, cylinder, disc, ellipse

__all__ = [
    "Phantom",
    "box",
    "contrast_rods",
    "cylinder",
    "disc",
    "ellipse",
    "head",
    "line_pairs",
    "nema_iec",
    "performance",
    "rods",
    "shepp_logan",
    "thorax",
    "torso",
]
