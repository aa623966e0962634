"""How the tests share a few slow cores under `pytest -n auto`.

Tests in virtual time only compute, so they run in any order and at a low priority. The others share
fixtures, ports or images within a file, so each file stays on one worker.
"""

import os
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
VIRTUAL_TIME = ("core/", "fuzz/", "soak/")
LONGEST = (
    "deploy/",
    "lab/test_compose",
    "lab/test_netem",
)  # started first, so that none is left to run alone
LOW_PRIORITY = 10


def is_under(item, prefixes):
    return item.path.relative_to(TESTS).as_posix().startswith(prefixes)


@pytest.hookimpl(optionalhook=True, tryfirst=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, since tests of real daemons mostly wait."""
    return min(len(os.sched_getaffinity(0)) + 1, 8)


@pytest.hookimpl(tryfirst=True)  # before xdist reads the groups
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (not is_under(item, LONGEST), is_under(item, VIRTUAL_TIME)))
    for item in items:
        if not is_under(item, VIRTUAL_TIME):
            item.add_marker(pytest.mark.xdist_group(item.path.relative_to(TESTS).with_suffix("").as_posix()))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """These come last, so a worker never needs its priority back, which would take a privilege."""
    if is_under(item, VIRTUAL_TIME) and "PYTEST_XDIST_WORKER" in os.environ:
        os.setpriority(os.PRIO_PROCESS, 0, max(LOW_PRIORITY, os.getpriority(os.PRIO_PROCESS, 0)))
