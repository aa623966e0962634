"""Keeps Python's garbage collector from stopping a large hub: a scan of 1,000 cores takes half a second.

What survives one collection is set aside, so that each scans only new objects. Garbage among those set aside,
such as a removed site's core, is collected once the heap has grown by more than the sites can explain.
"""

import asyncio
import gc
import sys

BLOCKS_PER_SITE = 6000  # about twice what a connected site with a few paths allocates
# Idle sites replace old objects by new ones, which starts no collection but lengthens the next. So one is
# made this often, divided by the number of sites.
SITE_SECONDS = 250.0
LONGEST_SECONDS = 60.0


class Collector:
    def __init__(self) -> None:
        self.sites = 0
        self._loop = asyncio.get_running_loop()
        self._live_blocks = sys.getallocatedblocks()  # after the last full collection
        gc.callbacks.append(self._set_aside)
        self._set_timer()

    def close(self) -> None:
        gc.callbacks.remove(self._set_aside)
        self._timer.cancel()

    def _set_timer(self) -> None:
        seconds = min(SITE_SECONDS / max(self.sites, 1), LONGEST_SECONDS)
        self._timer = self._loop.call_later(seconds, self._collect_new)

    def _collect_new(self) -> None:
        gc.collect(0)
        self._set_timer()

    def _set_aside(self, phase: str, _: object) -> None:
        """Runs in whichever thread set the collection off."""
        if phase == "stop":
            gc.freeze()
            if self._has_outgrown():
                self._loop.call_soon_threadsafe(self._collect_all)

    def _has_outgrown(self) -> bool:
        return sys.getallocatedblocks() > 2 * self._live_blocks + self.sites * BLOCKS_PER_SITE

    def _collect_all(self) -> None:
        if self._has_outgrown():
            gc.unfreeze()
            gc.collect()
            self._live_blocks = sys.getallocatedblocks()
