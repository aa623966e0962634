"""Lets a run of inputs share a connected tunnel, which takes far longer to make than an input to try."""

import functools
from pathlib import Path

CACHE = Path(".cache/fuzz")
NEXT_INPUT = b"\xfe next input \xfe"
INPUTS_EACH = 64


def reusing(make, is_usable):
    """The target gets what `make` returns, and then the data.

    A failure may depend on the inputs before it. So they are kept as one, which fails in a fresh process too.
    """

    def decorate(target):
        shared, tried = None, []

        @functools.wraps(target)
        def attempt(data):
            nonlocal shared
            for each in data.split(NEXT_INPUT):
                if not 0 < len(tried) < INPUTS_EACH or not is_usable(shared):
                    shared, tried[:] = make(), []
                tried.append(each)
                try:
                    target(shared, each)
                except Exception as failure:
                    failure.add_note(f"The inputs that led to this are in {_keep(target.__name__, tried)}")
                    tried.clear()
                    raise

        return attempt

    return decorate


def _keep(name, inputs):
    CACHE.mkdir(parents=True, exist_ok=True)
    file = CACHE / f"{name}-inputs"
    file.write_bytes(NEXT_INPUT.join(inputs))
    return file
