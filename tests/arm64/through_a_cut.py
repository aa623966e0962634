"""Two daemons on four links, of which two are cut. It runs in the guest, on the package's own Python.

With `protect = 2`, repair takes multiplication in the Galois field, and not only XOR.
"""

import os
import platform

from smated.lab import INNER_HUB, INNER_SITE, Conditions, Daemons, Network, Stream

LINKS = {f"wan{number}": Conditions(rate=20e6, delay=0.01) for number in range(4)}


def through_a_cut(site_engine, hub_engine):
    with Network(LINKS) as network:
        daemons = Daemons(network, protect=2)
        for daemon, engine in ((daemons.hub, hub_engine), (daemons.site, site_engine)):
            os.environ["SMATED_ENGINE"] = engine
            daemon.start()
        for daemon in (daemons.hub, daemons.site):
            for name in LINKS:
                daemon.wait_for_path(name)
        with (
            Stream(network.site, network.hub, INNER_HUB, rate=200) as up,
            Stream(network.hub, network.site, INNER_SITE, rate=200) as down,
        ):
            up.wait_for(200)
            for name in busiest(daemons.site):
                network.links[name].change(cut=True)
            up.wait_for(600)
        for daemon, engine, stream in ((daemons.hub, hub_engine, up), (daemons.site, site_engine, down)):
            check(daemon.status(), engine, stream.tally)


def busiest(daemon):
    """The two links that have carried most data, so that there is something to repair."""
    metrics = daemon.metrics()
    return sorted(LINKS, key=lambda name: metrics.sum("smated_shards_sent_total", path=name, kind="data"))[
        -2:
    ]


def check(status, engine, tally):
    repaired = sum(each["shards_repaired"] for each in status["classes"])
    print(f"The {status['end']}, with the {status['engine']} engine, repaired {repaired}: {tally}")
    assert status["engine"] == engine
    assert sum(path["state"] == "up" for path in status["paths"]) == 2
    assert tally.intact
    assert repaired or status["end"] == "site"  # the hub may have had its data on the other two


if __name__ == "__main__":
    assert platform.machine() == "aarch64"
    # Each engine rebuilds from the other's parity, so a fault in the NEON code cannot cancel itself.
    through_a_cut("native", "python")
    through_a_cut("python", "native")
