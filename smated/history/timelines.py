"""The page's timelines, which it asks for at /history.json."""

import asyncio
import json
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import monotonic, sleep, thread_time

from smated.errors import UserError
from smated.history import store
from smated.history.spans import DAY, Span
from smated.history.summary import summarise

PERIODS = {"day": (DAY, 96), "month": (30 * DAY, 120)}  # each one's seconds, and its cells
_REST_FACTOR = 9  # after an answer it rests this many times its CPU time, which bounds a flood's cost


class Timelines:
    """Reads the history on a thread of its own, one answer at a time."""

    def __init__(self, directory: Path, time_of_day: Callable[[], float]) -> None:
        self._file, self._time_of_day = directory / store.FILE_NAME, time_of_day
        self._reader = ThreadPoolExecutor(1, "timelines")
        self._rested_at = 0.0

    async def answer(self, parameters: Mapping[str, str]) -> bytes:
        return await asyncio.wrap_future(self._reader.submit(self._read, parameters.get("site", "")))

    def _read(self, site: str) -> bytes:
        sleep(max(self._rested_at - monotonic(), 0.0))
        began, until = thread_time(), self._time_of_day()
        try:
            spans = store.read_spans(self._file, until - max(PERIODS.values())[0], site)
        except UserError:  # the log has the cause, and the page's readers need not know our folders
            spans = []
        periods = {
            name: _period(spans, until - seconds, until, cells) for name, (seconds, cells) in PERIODS.items()
        }
        self._rested_at = monotonic() + _REST_FACTOR * (thread_time() - began)
        return json.dumps({"until": until, **periods}).encode()


def _period(spans: list[Span], since: float, until: float, count: int) -> dict[str, object]:
    """For each path, and for the tunnel, the seconds that each cell spent in each state."""
    width = (until - since) / count
    summaries = summarise(spans, since)
    cells = {
        each.name: {state: [0.0] * count for state in ("watched", "down", "degraded")} for each in summaries
    }
    for span in spans:
        first, last = (math.floor((time - since) / width) for time in (span.start, span.end))
        for cell in range(max(first, 0), min(last + 1, count)):
            if share := span.share(since + cell * width, since + (cell + 1) * width):
                least = 0.1 if span.state == "down" else 0.0  # or the briefest outages would not be drawn
                cells[span.path][span.state][cell] += max(round(share * span.seconds, 1), least)
    rows = [
        {"name": each.name, "availability": each.availability, "outages": each.outages, **cells[each.name]}
        for each in summaries
    ]
    return {"seconds": until - since, "rows": rows}
