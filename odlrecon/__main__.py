"""``python -m odlrecon``."""

from __future__ import annotations

import sys

from odlrecon.command import main

if __name__ == "__main__":
    sys.exit(main())
