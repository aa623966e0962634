"""What `doctor` says of uplinks that lie about names, and of lost batches."""

from collections import defaultdict
from dataclasses import replace

import pytest

from smated.cli.doctor import offload
from smated.lab import HUB_ADDRESS, Daemons, Network
from smated.lab.daemons import PORT
from tests.cli.test_doctor import start
from tests.daemon.support import cut, name_server
from tests.monitor.samples import PATH, SNAPSHOT, status_of

LOGIN_PAGE = "10.1.1.1"


class EveryName(defaultdict):
    get = defaultdict.__getitem__


@pytest.fixture
def walled_in():
    """The preferred uplink, dsl. Gives the daemons, and what dsl's name server answers."""
    with Network({"dsl": None, "lte": None}) as network:
        routers, lies = network.routers, EveryName(lambda: [LOGIN_PAGE])
        cut(routers["dsl"], "")
        with (
            name_server(network, routers["dsl"], lies),
            name_server(network, routers["lte"], {"hub.test": [HUB_ADDRESS]}),
        ):
            yield Daemons(network, paths={name: {"remote": f"hub.test:{PORT}"} for name in routers}), lies


@pytest.mark.root
@pytest.mark.programs("nft")
def test_a_link_that_answers_every_name_is_named_even_while_the_hub_is_away(walled_in, doctor):
    findings = doctor(walled_in[0].site)[1]
    assert f"login page: by it, hub.test gives {LOGIN_PAGE}, as does a name" in findings["FAIL path dsl"]
    assert "Start the hub" not in findings["FAIL path dsl"]
    assert f"hub.test gave {LOGIN_PAGE} and {HUB_ADDRESS}" in findings["FAIL path lte"]
    assert "login page" not in findings["FAIL path lte"]


@pytest.mark.root
@pytest.mark.programs("nft")
def test_a_link_that_misleads_is_named_and_the_others_find_the_hub(walled_in, doctor):
    daemons, lies = walled_in
    lies["hub.test"], lies.default_factory = [LOGIN_PAGE], list
    start(daemons.hub)
    findings = doctor(daemons.site)[1]
    assert f"hub.test gives {LOGIN_PAGE}, but the hub is at {HUB_ADDRESS}" in findings["FAIL path dsl"]
    assert "the hub answers" in findings["OK path lte"]


def test_paths_that_send_singly_are_named():
    paths = (PATH, replace(PATH, name="lte", batching=False))
    (finding,) = offload.examine([status_of(replace(SNAPSHOT, paths=paths))])
    assert "get lost on lte," in finding.cause and "tx-udp-segmentation" in finding.remedy
    assert not list(offload.examine([status_of(SNAPSHOT)]))
