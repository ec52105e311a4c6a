"""The ``odlrecon`` command."""

from __future__ import annotations

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from odlrecon import __version__
from odlrecon.command import demo, info, reconstruct, reproduce
from odlrecon.command.code_pages import spelling_out
from odlrecon.operators.support.errors import InputError, ReconstructionWarning


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError`, so that all errors are printed in the same way."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # A value such as -1,1 is not a flag. Python 3.11 knows that only of plain numbers.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _Parser(prog="odlrecon", description="Tomographic reconstruction on a CPU.")
    parser.add_argument("--version", action="version", version=f"odlrecon {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, info, reconstruct, reproduce):
        name = module.__name__.rpartition(".")[2]
        summary = module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)

    shown: set[str] = set()
    with warnings.catch_warnings(), spelling_out():
        warnings.simplefilter("default", ReconstructionWarning)
        warnings.showwarning = lambda message, *_, **__: _print_once(str(message), shown)
        try:
            arguments = parser.parse_args(argv)
            arguments.words = list(sys.argv[1:] if argv is None else argv)
            arguments.run(arguments)
        except (InputError, OSError, MemoryError, FloatingPointError) as error:
            print(f"odlrecon: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("odlrecon: interrupted", file=sys.stderr)
            return 130
    return 0


def _print_once(message: str, shown: set[str]) -> None:
    if message not in shown:
        shown.add(message)
        print(f"odlrecon: warning: {message}", file=sys.stderr)
