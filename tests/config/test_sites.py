"""A hub's [[site]] tables."""

from ipaddress import ip_network
from itertools import product
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from smated.config import ConfigError, control_socket_of, load, state_dir_of
from smated.config.render import effective, to_toml
from smated.config.table import KEYS
from smated.core.settings import Policy
from tests.config.test_files import MANY, SCALARS, TEXTS

QUICK = settings(deadline=None, max_examples=100, suppress_health_check=list(HealthCheck))


def hub(shop=(), depot=(), **tunnel):
    sites = [
        {
            "name": name,
            "key_file": f"{name}.key",
            "device": name,
            "addresses": f"10.99.{n}.2/30",
            **dict(more),
        }
        for n, (name, more) in enumerate((("shop", shop), ("depot", depot)))
    ]
    return to_toml({"tunnel": {"listen": "0.0.0.0:7447", **tunnel}, "site": sites})


def test_a_site_takes_what_it_does_not_state_from_the_tunnel(files):
    text = hub(depot={"mtu": 1300, "protect": 0}, mtu=1400, balance="flow", when_down="withdraw")
    shop, depot = files.load(text).sites
    assert (shop.mtu, shop.policy, shop.when_down) == (1400, Policy(1, "flow"), "withdraw")
    assert (depot.mtu, depot.policy, depot.when_down) == (1300, Policy(0, "flow"), "withdraw")


@pytest.mark.parametrize("spoil", [Path.unlink, lambda file: file.write_text("junk")], ids=["gone", "junk"])
def test_one_sites_key_is_a_fault_that_the_daemon_bears(files, spoil):
    spoil(files.file.with_name("shop.key"))
    assert "site[1].key_file" in files.refusal(hub())
    config = load(files.file, lenient=True)
    assert [len(site.keys) for site in config.sites] == [0, 1]
    assert "shop.key" in config.warnings[0]


def test_a_lone_tunnels_key_is_never_borne(files):
    files.load()
    files.key_file.unlink()
    with pytest.raises(ConfigError, match="does not exist"):
        load(files.file, lenient=True)


def test_a_hub_without_sites_is_borne_and_keeps_its_socket(files):
    socket = files.load(hub()).socket
    assert "serves no site" in files.refusal('[tunnel]\nlisten = "0.0.0.0:7447"')
    config = load(files.file, lenient=True)
    assert (config.tunnels, config.socket, control_socket_of(files.file)) == ((), socket, socket)


def test_nat_and_the_kill_switch_are_set_for_all_sites_or_for_one(files):
    shop, depot = files.load(hub(depot={"nat": False, "when_stopped": "drop"}, nat=True)).sites
    assert (shop.nat, shop.when_stopped) == (True, "release")
    assert (depot.nat, depot.when_stopped) == (False, "drop")
    assert "tunnel.nat: is for a hub" in files.refusal(tunnel="nat = true")


def test_only_a_site_with_no_policy_of_its_own_adopts_one(files):
    assert [site.policy for site in files.load(MANY).sites] == [None, Policy("auto")]


def test_what_check_prints_means_the_same(files):
    config = files.load(MANY + '[[class]]\nname = "voice"\ndscp = "EF"\n')
    assert files.load(effective(config)) == config


def test_the_socket_and_the_state_are_named_after_the_file(files):
    assert files.load(MANY).socket == control_socket_of(files.file) == Path("/run/smated/@site/control.sock")
    assert files.load(MANY).state_dir == state_dir_of(files.file) == Path("/var/lib/smated/@site")


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (hub(depot={"name": "shop"}), "site[2].name: another site is also named"),
        (hub(depot={"device": "shop"}), 'site[2].device: site "shop" has shop too'),
        (hub(depot={"key_file": "shop.key"}), 'site[2].key_file: site "shop" has the same key'),
        (hub(depot={"addresses": "10.99.0.1/30"}), "site[2].addresses: 10.99.0.0/30 overlaps"),
        (hub(depot={"routes": "10.99.0.0/16"}), "site[2].routes: 10.99.0.0/16 overlaps 10.99.0.0/30"),
        (hub({"routes": "fd00::/64"}, {"routes": "fd00::/48"}), "fd00::/48 overlaps fd00::/64"),
        (hub({"routes": "fd00::/64"}, {"routes": "fd00::/64"}, route_metric=5), "overlaps"),
        (hub(depot={"device": None}), "site[2].device: is missing"),
        (hub(depot={"name": None}), "site[2].name: is missing"),
        (hub(depot={"sources": "10.0.0.1/8"}), 'site[2].sources: "10.0.0.1/8" is ambiguous'),
        (hub(depot={"routes": "fd00::/64"}, mtu=1000), "site[2].mtu: IPv6 needs"),
        (hub(depot={"listen": "0.0.0.0:1"}), "belongs under [tunnel]"),
        (hub(key_file="tunnel.key"), "tunnel.key_file: with [[site]] tables"),
        ('[tunnel]\nlisten = "0.0.0.0:7447"', "this hub serves no site"),
        (hub() + "[[path]]", "remove one or the other"),
        (hub() + "[[site]]\n" * 999, "at most 1000"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_wrong_site_is_one_fault(files, text, fault):
    (line,) = files.refusal(text).splitlines()
    assert fault in line


@pytest.mark.parametrize(
    "text",
    [
        hub({"addresses": "fe80::1/64"}, {"addresses": "fe80::1/64"}),
        hub({"sources": "10.0.0.0/8"}, {"sources": "10.0.0.0/8"}),
        hub({"routes": "10.5.0.0/16", "route_metric": 1}, {"routes": "10.5.0.0/16", "route_metric": 2}),
    ],
    ids=["link-local", "sources", "ranked routes"],
)
def test_what_sites_may_share(files, text):
    assert len(files.load(text).sites) == 2


NETWORKS = st.builds(lambda n, bits: ip_network((n, bits), False), st.integers(256, 287), st.integers(27, 32))


@QUICK
@given(st.lists(NETWORKS, max_size=3), st.lists(NETWORKS, max_size=3))
def test_exactly_the_routes_that_overlap_are_refused(files, ours, theirs):
    text = hub({"routes": ours}, {"routes": theirs})
    if any(one.overlaps(other) for one, other in product(ours, theirs)):
        assert "overlaps" in files.refusal(text)
    else:
        assert set(files.load(text).sites[1].routes) == set(theirs)


@QUICK
@given(st.sampled_from(KEYS["site"]), SCALARS | TEXTS, st.sampled_from(["{}", "[{}]", "[[{}]]"]))
def test_any_value_is_either_refused_by_name_or_can_be_printed_and_read_back(files, key, value, shape):
    try:
        config = files.load(hub(depot={key: None}) + f"{key} = {shape.format(value)}")
    except ConfigError as error:
        assert f"site[2].{key}: " in str(error)
    else:
        assert files.load(effective(config)) == config
