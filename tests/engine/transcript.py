"""Prints the engine's name, and then all that two cores do on bad links: a digest, and their status."""

import hashlib

from smated.core import engine
from tests.core.sim import Link, Pair, Stream, Transfer, call

engine.FastPath = None  # which has no twin, and its own tests
print(engine.CHOICE.name)
for protect in (0, 1, 2):
    wire = hashlib.sha256()
    faults = {"loss": 0.01, "corrupt": 0.01, "replay": 0.01, "overtaken": 0.01, "overtaken_ms": 8}
    links = [Link(3, 5 + 5 * number, tap=wire.update, **faults) for number in range(4)]
    pair = Pair(links, protect=protect, rekey_after=2, seed=protect)
    streams = [call(pair.hub), Stream(pair.hub, pps=200, sizes=(90, 1500, 9000))]
    Transfer(pair.site)
    pair.run(1)
    pair.outage(1, seconds=0.5, rest=0.5)
    assert all(stream.received for stream in streams)
    print(
        wire.hexdigest(), [stream.delays for stream in streams], pair.site.status, pair.hub.status, sep="\n"
    )
