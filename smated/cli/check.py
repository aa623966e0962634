"""Validate a file and its key, and print the settings that it gives, defaults included.

Needs no privilege and changes nothing. Exits with 0, or with 2 after listing every fault.
"""

import argparse
import sys
from pathlib import Path

from smated.config import load
from smated.config.model import Config
from smated.config.render import effective
from smated.units import counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="the tunnel's configuration")


def run(arguments: argparse.Namespace) -> int:
    config = load(arguments.file)
    print(f"# {_verdict(config)}\n\n{effective(config)}", end="", flush=True)
    for warning in config.warnings:
        print(f"smated: warning: {warning}", file=sys.stderr)
    return 0


def _verdict(config: Config) -> str:
    if config.paths:
        return "Valid, for a site."
    if config.sites:
        return f"Valid, for a hub of {counted(len(config.sites), 'site')}."
    return "Valid, for a hub." if config.policy else "Valid, for a hub that adopts the site's policy."
