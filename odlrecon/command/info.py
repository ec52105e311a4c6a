"""Say what a scan file holds, what was found or assumed, and what is missing."""

from __future__ import annotations

import argparse
from pathlib import Path

from odlrecon.command.scan_options import add_scan_arguments, scan_overrides
from odlrecon.files.loading import assemble
from odlrecon.files.medical.dicom_files import describe
from odlrecon.files.medical.study import study_ct
from odlrecon.files.readers import read
from odlrecon.files.settings import MissingSetting, Settings, table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scan_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    settings = Settings(scan_overrides(arguments), only_a_look=True)
    try:
        scan = assemble(read(arguments.file, settings), settings)
        study = Path(arguments.file).expanduser()
        if scan._source and study.is_dir() and (series := study_ct(study, scan._source)):
            settings.notes["attenuation"] = f"from {describe(series)} (found)"
    except MissingSetting as error:
        settings.notes["missing"] = str(error)
    print(table(settings.notes))
