"""Measure the chosen sections, print their tables, and put their figures into the manual and the README."""

import argparse
import sys
import time
from types import ModuleType

from benchmarks import (
    bonding,
    cut,
    everyday,
    growth,
    hardships,
    light,
    mixes,
    packets,
    profile,
    report,
    sites,
    tables,
    throttled,
    throughput,
    video,
    wire,
)
from smated.errors import UserError

# Each has `measure(rounds) -> results` and `table(results) -> str`. Some have `plot(results) -> Figure`,
# and `headlines(results)`, which gives the README's figures by name.
SECTIONS = {
    "throughput": throughput,
    "hardships": hardships,
    "packets": packets,
    "everyday": everyday,
    "profile": profile,
    "cut": cut,
    "throttled": throttled,
    "wire": wire,
    "light": light,
    "video": video,
    "bonding": bonding,
    "mixes": mixes,
    "growth": growth,
    "tables": tables,
    "sites": sites,
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; default all"
    )
    parser.add_argument("--rounds", type=int, default=3, help="repeats of the CPU-bound measures; default 3")
    parser.add_argument("--print-only", action="store_true", help="leave the docs as they are")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"no section named {unknown[0]}; choose from {', '.join(SECTIONS)}")
    if arguments.rounds < 1:
        parser.error("--rounds must be 1 or more")
    return arguments


def publish(name: str, section: ModuleType, results: object) -> None:
    text = section.table(results)
    if hasattr(section, "plot"):
        text += f"\n\n{report.write_plot(name, section.plot(results))}"
    report.write_block(name, text)
    if hasattr(section, "headlines"):
        report.write_headlines(section.headlines(results))


def main() -> None:
    arguments = parse_arguments()
    machine = f"{report.describe_machine()}\nRounds of the CPU-bound measures: {arguments.rounds}."
    print(machine)
    if not arguments.print_only:
        report.write_block("machine", machine)
    for name in arguments.sections or SECTIONS:
        section, started = SECTIONS[name], time.monotonic()
        print(f"\n== {name}", flush=True)
        results = section.measure(arguments.rounds)
        print(f"\n{section.table(results)}\n\n{name} took {time.monotonic() - started:.0f} s.", flush=True)
        if not arguments.print_only:
            publish(name, section, results)


try:
    main()
except UserError as error:
    sys.exit(str(error))
