"""Runs a part of both engines in step. Every call must give the same answer and count the same drops."""

import functools
import importlib
from importlib.util import find_spec

from smated.core.drops import Drop
from smated.core.engine import python
from tests.conftest import require


def plain(value):
    """Batches as lists, however deep they lie."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple) or type(value).__name__ == "Batch":
        return [plain(each) for each in value]
    return value


class Twin:
    """One object of each engine. As an argument, each engine is given its own."""

    def __init__(self, *objects):
        self.objects = objects

    def __getattr__(self, name):
        members = Twin(*(getattr(each, name) for each in self.objects))
        return members if callable(members.objects[0]) else members.agreed()

    def __call__(self, *arguments):
        results = Twin(
            *(
                function(*(each.objects[side] if isinstance(each, Twin) else each for each in arguments))
                for side, function in enumerate(self.objects)
            )
        )
        return results if isinstance(self.objects[0], type) else results.agreed()

    def agreed(self):
        first, second = map(plain, self.objects)
        assert first == second
        return first


def require_native():
    require(find_spec("smated_native"), "needs the compiled engine, which `make test` builds")


@functools.cache
def engines():
    require_native()
    return Twin(python, importlib.import_module("smated_native"))


def batch(items):
    """For a call that changes its argument."""
    return Twin(*(engine.Batch(items) for engine in engines().objects))


def drops():
    return Twin(dict.fromkeys(Drop, 0), dict.fromkeys(Drop, 0))
