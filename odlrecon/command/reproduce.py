"""Run a paper's experiment, and write its tables and figures beside the paper's values."""

from __future__ import annotations

import argparse
import importlib
from functools import partial
from pathlib import Path

from odlrecon.operators.support.errors import InputError
from odlrecon.studies import STUDIES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("-o", "--output", metavar="FOLDER", help="default: results/STUDY")
    parser.add_argument("--force", action="store_true", help="replace an earlier report there")
    add = partial(
        parser.add_mutually_exclusive_group().add_argument, dest="size", action="store_const"
    )
    add("--quick", const="quick", help="a coarse run, in about a minute")
    add("--full", const="full", help="the paper's size, however long it takes")


def run(arguments: argparse.Namespace) -> None:
    from odlrecon.studies.report import Report

    folder = Path(arguments.output or Path("results", arguments.study))
    folder.mkdir(parents=True, exist_ok=True)
    if not arguments.force and any(path.suffix in (".md", ".png") for path in folder.iterdir()):
        raise InputError(f"{folder} already holds a report or pictures. Use another, or --force.")
    study = importlib.import_module(f"odlrecon.studies.{STUDIES[arguments.study]}")
    study.run(Report(folder), arguments.size or "default")
    print(f"Wrote {folder / 'report.md'}")
