"""A hub's collections scan only new objects, and still no garbage stays for ever."""

import asyncio
import gc
import sys
import weakref

import pytest

from smated.linux.collector import BLOCKS_PER_SITE, Collector


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
async def collector():
    collector = Collector()
    yield collector
    collector.close()
    gc.unfreeze()


async def collect():
    gc.collect()
    await asyncio.sleep(0)


async def test_old_garbage_goes_once_the_heap_has_grown_by_more_than_the_sites_explain(collector):
    cycle = Cycle()
    is_kept, blocks = weakref.ref(cycle), sys.getallocatedblocks()
    await collect()
    assert len(gc.get_objects()) < 1000
    del cycle
    collector.sites = blocks // BLOCKS_PER_SITE
    growth = [object() for _ in range(blocks * 3 // 2)]
    await collect()
    assert is_kept()
    collector.sites = 0
    await collect()
    assert not is_kept() and growth


async def test_new_objects_are_set_aside_in_time_though_their_number_does_not_grow(monkeypatch):
    monkeypatch.setattr("smated.linux.collector.LONGEST_SECONDS", 0.01)
    collector = Collector()
    try:
        for _ in range(2):
            new = Cycle()
            await asyncio.sleep(0.05)
            await asyncio.sleep(0)
            assert not any(each is new for each in gc.get_objects())
    finally:
        collector.close()
        gc.unfreeze()
