"""Daemons on different engines."""

from pathlib import Path

import pytest

from smated.lab import INNER_HUB, Daemons
from smated.lab.daemons import on_engine
from tests.daemon.support import cut, nothing_lost, wait_for_path
from tests.daemon.test_traffic import bytes_carried, start_tcp
from tests.engine.twins import require_native

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "iperf3")]
ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(("site", "hub"), [("native", "python"), ("python", "native")])
def test_each_engine_talks_to_the_other_through_a_cut(network, site, hub):
    require_native()
    daemons = Daemons(network, protect=2)
    daemons.site.program, daemons.hub.program = on_engine(site), on_engine(hub)
    with daemons:
        assert [end.status()["engine"] for end in (daemons.site, daemons.hub)] == [site, hub]
        assert bytes_carried(start_tcp(network, network.site, INNER_HUB, "--bytes", "2M")) > 0
        with nothing_lost(network) as let_pass:
            cut(network.routers["dsl"])
            wait_for_path(daemons, "dsl", up=False)
            let_pass(40)


def test_an_engine_that_is_broken_costs_a_log_line_unless_it_was_forced(network, tmp_path):
    (tmp_path / "smated_native.py").write_text("INTERFACE = 0")
    daemons = Daemons(network)
    shadowed = "env", f"PYTHONPATH={tmp_path}:{ROOT}"
    daemons.site.program = *shadowed, *on_engine("native")
    daemons.site.start()
    assert daemons.site.process.wait(60) == 1
    assert "SMATED_ENGINE is native, but the compiled engine was built for another" in daemons.site.log()
    daemons.site.program = *shadowed, *on_engine("")
    with daemons:
        assert daemons.site.status()["engine"] == "python"
        assert "the slower one in Python runs" in daemons.site.log()
