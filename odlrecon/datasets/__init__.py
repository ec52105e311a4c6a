"""Public scans that other people made, ready to reconstruct. Credit them when you show one."""

from __future__ import annotations

from odlrecon.datasets.catalogue import load

__all__ = ["load"]
