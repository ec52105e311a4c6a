"""``python -m odlrecon``."""

import sys

from odlrecon.command import main

if __name__ == "__main__":
    sys.exit(main())
