"""Say what a scan file holds, what was guessed, and what is missing."""

from __future__ import annotations

import argparse

from odlrecon.command.scan_options import add_scan_arguments, scan_overrides
from odlrecon.files.loading import assemble, read
from odlrecon.files.settings import MissingSetting, Settings, table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scan_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    settings = Settings(scan_overrides(arguments))
    try:
        assemble(read(arguments.file, settings), settings)
    except MissingSetting as error:
        settings.notes["missing"] = str(error)
    print(table(settings.notes))
