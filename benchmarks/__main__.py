"""Measure the chosen sections, print their tables, and put tables and plots into the docs."""

import argparse
import sys
import time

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
    targets,
    throttled,
    throughput,
    video,
    wire,
)
from smated.errors import UserError

# Each has `measure(rounds) -> results`, `table(results) -> str`, and perhaps `plot(results) -> Figure`.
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


def main() -> None:
    arguments = parse_arguments()
    started = time.monotonic()
    results = {}

    def publish(name: str, text: str) -> None:
        print(f"\n{text}\n", flush=True)
        if not arguments.print_only:
            report.write_block(name, text)

    publish("machine", f"{report.describe_machine()}\nRounds of the CPU-bound measures: {arguments.rounds}.")
    for name in arguments.sections or SECTIONS:
        section = SECTIONS[name]
        print(f"== {name}", flush=True)
        results[name] = section.measure(arguments.rounds)
        publish(name, section.table(results[name]))
        if hasattr(section, "plot") and not arguments.print_only:
            report.write_plot(name, section.plot(results[name]))
    if {"throughput", "packets", "hardships"} <= results.keys():
        publish("targets", targets.table(results["throughput"], results["packets"], results["hardships"]))
    print(f"Done in {time.monotonic() - started:.0f} s.")


try:
    main()
except UserError as error:
    sys.exit(str(error))
