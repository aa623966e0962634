"""`add-site`, on files alone."""

from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_network

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from smated.cli.add_site import hub_file, vacancies
from smated.cli.main import main
from smated.config import load
from smated.lab.daemons import write_key
from tests.config.test_files import SAVED_AS

LINES = [
    '# the first tunnel\naddresses = ["10.99.1.2/30"]  # by hand\n',
    'KEY_FILE = "tunnel.key"\n',
    'routes = [\n  "10.99.2.0/24", # [the LAN]\n  "192.168.50.0/24",\n]\n',
    'listen = [\n"192.0.2.1:500"]\n',
    "\n# routes = []\n\n",
    "mtu = 1400\n",
]
LONE = "# Our hub\n[tunnel]\n" + "".join(LINES) + '\n[monitor]\nmetrics = "127.0.0.1:9747"\n'


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(vacancies, "ROUTES", tmp_path / "routes")
    monkeypatch.setattr(vacancies.socket, "if_nameindex", lambda: [(1, "lo"), (2, "smate1")])
    monkeypatch.setattr(hub_file, "UNIT_DIRECTORY", tmp_path / "etc")
    write_key(tmp_path / "tunnel.key")
    (tmp_path / "hub.toml").write_text(LONE)
    return tmp_path / "hub.toml"


def add(*words):
    return main(["add-site", *map(str, words)])


def contents(directory):
    return {each.name: each.read_bytes() for each in directory.iterdir()}


def test_the_two_files_match_and_avoid_what_is_in_use(file):
    assert add("shop", "--first-site", "office", "--site-network", "10.99.3.0/24", "--all-traffic") == 0
    site, (_, added) = load(file.with_name("shop.toml")), load(file).sites
    assert (added.name, added.device, added.keys) == ("shop", "smate2", site.keys)
    assert [str(end.addresses[0]) for end in (site, added)] == ["10.99.4.1/30", "10.99.4.2/30"]
    assert (site.routes, added.routes) == ((ip_network("0.0.0.0/0"),), (ip_network("10.99.3.0/24"),))
    assert (str(site.paths[0].remote), site.mtu, site.warnings) == ("192.0.2.1:500", 1400, ())


def test_a_network_of_the_host_is_avoided(file):
    vacancies.ROUTES.write_text(
        "heading\neth0 0000000A 0 1 0 0 0 000000FF\neth0 00000000 0 1 0 0 0 00000000\n"
    )
    add("shop", "--first-site", "office")
    assert str(load(file).sites[1].addresses[0]) == "172.29.1.2/30"


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_a_file_keeps_its_bytes_and_mode_however_it_was_saved(file, save):
    file.write_bytes(save(LONE))
    file.chmod(0o640)
    assert add("shop", "--first-site", "office") == 0
    assert file.with_name("hub.toml.one-site").read_bytes() == save(LONE)
    before = file.read_bytes()
    assert add("depot") == 0
    assert file.read_bytes().startswith(before)
    assert file.stat().st_mode & 0o777 == 0o640
    assert [site.name for site in load(file).sites] == ["office", "shop", "depot"]


@settings(deadline=None, max_examples=25, suppress_health_check=list(HealthCheck))
@given(st.permutations(LINES), st.booleans())
def test_going_from_one_site_to_many_loses_no_line(file, lines, last_newline):
    for each in {*file.parent.glob("shop.*"), *file.parent.glob("*.one-site")}:
        each.unlink()
    text = "[tunnel]\n" + "".join(lines)
    file.write_text(text if last_newline else text.rstrip())
    before = load(file)
    assert add("shop", "--first-site", "office") == 0
    first = load(file).sites[0]
    assert (first.device, first.keys, first.routes) == (before.device, before.keys, before.routes)
    assert all(line.strip() in file.read_text() for line in lines)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["shop"], "add --first-site NAME"),
        (["shop", "--first-site", "shop"], "already"),
        (["tunnel", "--first-site", "office"], "tunnel.key exists"),
        (["hub", "--first-site", "office"], "hub.toml exists"),
        (["shop", "--first-site", "office", "--device", "smate0"], "its own device"),
        (["shop", "--first-site", "office", "--site-network", "192.168.0.0/16"], "overlaps 192.168.50.0/24"),
        (["shop", "--file", "nowhere/hub.toml"], "cannot open nowhere"),
    ],
)
def test_a_refusal_changes_nothing(file, capsys, words, cause):
    before = contents(file.parent)
    assert add(*words) != 0
    assert cause in capsys.readouterr().err
    assert contents(file.parent) == before


def test_a_file_that_cannot_be_rearranged_is_left_alone(file, capsys):
    file.write_text('tunnel = {addresses = "10.99.0.2/30", key_file = "tunnel.key", listen = "[::]:1"}')
    before = contents(file.parent)
    assert add("shop", "--first-site", "office") == 1
    assert "by hand" in capsys.readouterr().err
    assert contents(file.parent) == before


SITE = '{name = "a]", key_file = "tunnel.key", device = "a", addresses = ["10.99.0.2/30"]}'
TUNNEL = 'tunnel = {listen = ["192.0.2.1:500"], listen_tcp = ["0.0.0.0:443"]}\n'


@pytest.mark.parametrize(
    "sites", ["[%s]", "[ %s, ] # [the sites]", "[\n  %s  # [first]\n]", "[\n%s,\n# ]\n]"]
)
def test_sites_in_inline_tables_get_another(file, sites):
    file.write_text(f"site = {sites % SITE}\n{TUNNEL}")
    assert add("shop", "--nat") == add("depot") == 0
    assert [(site.name, site.nat) for site in load(file).sites] == [
        ("a]", False),
        ("shop", True),
        ("depot", False),
    ]


def test_a_lone_inline_site_is_left_alone_and_not_called_invalid(file, capsys):
    file.write_text(f"site = {SITE}\n{TUNNEL}")
    before = contents(file.parent)
    assert add("shop") == 1
    assert "headed [[site]]" in capsys.readouterr().err
    assert contents(file.parent) == before


def test_a_hub_that_takes_tcp_gives_each_path_the_fallback(file):
    file.write_text(f"site = [{SITE}]\n{TUNNEL}")
    assert add("shop", "--hub", "hub.example.net") == 0
    assert {str(path.remote_tcp) for path in load(file.with_name("shop.toml")).paths} == {
        "hub.example.net:443"
    }


def test_a_new_hub_is_made_and_then_found_among_the_units(file, capsys):
    file.unlink()
    assert add("shop") == 1
    assert "--file" in capsys.readouterr().err
    hub_file.UNIT_DIRECTORY.mkdir()
    assert add("shop", "--file", "etc/main.toml", "--hub", "hub.example.net:443") == 0
    assert add("depot", "--hub", "hub.example.net") == 0
    assert len(load(hub_file.UNIT_DIRECTORY / "main.toml").sites) == 2
    assert str(load(hub_file.UNIT_DIRECTORY / "depot.toml").paths[0].remote) == "hub.example.net:443"


def test_runs_at_the_same_time_lose_no_site(file):
    add("shop", "--first-site", "office")
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(add, "abcd")) == {0}
    assert len(load(file).sites) == 6


def test_neither_an_empty_hub_nor_another_sites_missing_key_is_in_the_way(file):
    file.write_text('[tunnel]\nlisten = ["192.0.2.1:500"]\n')
    assert add("shop") == 0
    file.with_name("shop.key").unlink()
    assert add("depot") == 0
    assert [site.name for site in load(file, lenient=True).sites] == ["shop", "depot"]
