"""A released daemon at one end, and the current one at the other."""

import json
import shlex

import pytest

from smated.lab import Daemons, Network, wait_until
from smated.lab.daemons import SMATED
from smated.lab.many_sites import ManySites, inner
from tests.conftest import LAST_RELEASE
from tests.daemon.support import cut, heal, nothing_lost, wait_for_answer, wait_for_path

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping")]


def fields(node, at=""):
    """The full name and JSON type of every value."""
    if isinstance(node, dict):
        return {field for key, value in node.items() for field in fields(value, f"{at}.{key}")}
    if isinstance(node, list):
        return {field for value in node for field in fields(value, f"{at}[]")}
    return {(at, "number" if type(node) in (int, float) else type(node).__name__)}


def series(daemon):
    """Each sample's name and labels. A label's value counts too, except for the version."""
    return {
        (
            sample.name,
            *sorted((key, "" if "version" in key else value) for key, value in sample.labels.items()),
        )
        for sample in daemon.metrics().samples
        if sample.name.startswith("smated_")
    }


def cut_links_in_turn(network, daemons):
    with nothing_lost(network) as pass_more:
        for name in ("dsl", "lte"):
            cut(network.routers[name])
            wait_for_path(daemons, name, up=False)
            pass_more(20)
            heal(network.routers[name])
            wait_for_path(daemons, name)
        wait_until(lambda: daemons.hub.metric("smated_handshakes_total", result="completed") > 1, "a rekey")


def shown_by(daemon, asker):
    command = shlex.join([*asker, "status", str(daemon.file)])
    assert "dsl" in daemon.host.run(command)
    return fields(json.loads(daemon.host.run(f"{command} --json"))) | series(daemon)


def run_as(daemon, program):
    daemon.program = program
    if program != SMATED:
        del daemon.config["monitor"]["state_dir"]  # which no release knows


def run_mixed(released, old_end, new_end):
    """What the old end and the new one show, once they have carried traffic through cuts and rekeys."""
    with Network(dict.fromkeys(("dsl", "lte", "sat"))) as network:
        daemons = Daemons(network, protect=1, rekey_after="2s")
        old, new = getattr(daemons, old_end), getattr(daemons, new_end)
        run_as(old, released)
        with daemons:
            try:
                cut_links_in_turn(network, daemons)
            finally:
                print(f"old {old_end}:\n{old.log()}\nnew {new_end}:\n{new.log()}")  # shown on failure
            assert "Traceback" not in old.log() + new.log()
            # Each is asked by the other release's command, as happens while a host is upgraded.
            return shown_by(old, SMATED), shown_by(new, released)


def test_either_end_may_be_upgraded_first_and_keeps_its_status_fields_and_metrics(released):
    old_site, new_hub = run_mixed(released, "site", "hub")
    old_hub, new_site = run_mixed(released, "hub", "site")
    assert {("smated_path_up", ("path", "dsl")), (".paths[].state", "str")} <= old_site & old_hub
    assert old_site - new_site == old_hub - new_hub == set()


def shown_by_hub_of_many(hub_program, site_program):
    """With one site that carries traffic, and one that is absent."""
    with Network({"dsl": None}) as network:
        sites = ManySites(network, [0, 1])
        site = sites.site(0)
        run_as(sites.hub, hub_program)
        run_as(site, site_program)
        site.start()
        sites.start_hub()
        wait_for_answer(network.site, inner(0, 2))
        sites.hub.wait_for_path("dsl")
        asked = shlex.join([*site_program, "status", str(sites.hub.file)])
        assert "1 of 2 sites up" in network.hub.run(asked)
        shown = fields(json.loads(network.hub.run(f"{asked} --json"))) | series(sites.hub)
        assert sites.hub.stop() == site.stop() == 0
        return shown


@pytest.mark.parametrize("release", [LAST_RELEASE], indirect=True)
def test_a_hub_of_many_sites_keeps_its_status_fields_and_metrics(released):
    before, after = shown_by_hub_of_many(released, SMATED), shown_by_hub_of_many(SMATED, released)
    assert {("smated_path_up", ("path", "dsl"), ("site", "site0")), ("[].in_service", "bool")} <= before
    assert before - after == set()
