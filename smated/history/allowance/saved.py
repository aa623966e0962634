"""The counts' file. It is apart from the history, so that it is read at once and outlives a corrupt one."""

import json
import os
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from smated.errors import UserError
from smated.history.allowance.interfaces import Reading
from smated.history.allowance.meter import Level, Meter
from smated.history.clock import SteadyClock

FILE_NAME = "allowances.json"
VERSION = 1


class Saved(NamedTuple):
    clock: SteadyClock
    meters: dict[str, Meter]  # by path


class Unreadable(Exception):
    """The file is damaged."""


def read(file: Path) -> Saved | None:
    try:
        document = json.loads(file.read_bytes())
        if document["version"] > VERSION:
            raise UserError(f"{file.name} is of a newer smated; upgrade, or move it away")
        clock = SteadyClock(_time(document["time"]), _time(document["floor"]))
        return Saved(clock, {name: _read_meter(each) for name, each in document["paths"].items()})
    except FileNotFoundError:
        return None
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise Unreadable(f"{type(error).__name__}: {error}") from None


def _read_meter(entry: dict[str, Any]) -> Meter:
    reading = entry["reading"]
    return Meter(
        since=_time(entry["since"]),
        days={date.fromisoformat(day): int(count) for day, count in entry["days"].items()},
        reading=Reading(reading[0], reading[1], int(reading[2])) if reading else None,
        level=Level(entry["level"]),
        month=date.fromisoformat(entry["month"]) if entry["month"] else None,
    )


def _time(value: float) -> float:
    date.fromtimestamp(value)  # which refuses what is no time
    return value


def write(file: Path, counts: Saved) -> None:
    """Whole or not at all, even through a power cut."""
    paths = {
        name: vars(meter) | {"days": {str(day): count for day, count in meter.days.items()}}
        for name, meter in counts.meters.items()
    }
    document = {"version": VERSION, "time": counts.clock.time, "floor": counts.clock.floor, "paths": paths}
    draft = file.with_suffix(".new")
    with draft.open("w") as stream:
        stream.write(json.dumps(document, default=str))
        stream.flush()
        os.fsync(stream.fileno())
    draft.replace(file)
    directory = os.open(file.parent, os.O_RDONLY)
    try:
        os.fsync(directory)
    finally:
        os.close(directory)
