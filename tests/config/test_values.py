"""Each value, as people type it."""

from ipaddress import ip_network

import pytest

from smated.config.model import Endpoint
from smated.config.render import effective


@pytest.mark.parametrize(
    "written",
    [
        "20mbit",
        "20 Mbit/s",
        "20M",
        "20m",
        "20mbps",
        "20Mbps",
        "20MBPS",
        " 20 Mb/s ",
        "20MBit",
        "0.02gbit",
        "20000k",
    ],
)
def test_spellings_of_a_rate(files, written):
    assert files.load(path=f'upload = "{written}"').paths[0].settings.upload == 20e6


@pytest.mark.parametrize(
    ("written", "size"),
    [
        ("20GB", 20 * 10**9),
        (" 20 gb ", 20 * 10**9),
        ("20G", 20 * 10**9),
        ("500 MBytes", 5 * 10**8),
        ("1.5GiB", 3 << 29),
        (".5TB", 5 * 10**11),
        ("123457 B", 123457),
    ],
)
def test_spellings_of_an_allowance(files, written, size):
    config = files.load(path=f'allowance = "{written}"')
    assert config.paths[0].allowance.bytes == size
    assert files.load(effective(config)).paths == config.paths


@pytest.mark.parametrize(
    ("table", "line", "words"),
    [("path", "allowance_day = 3", "without an allowance"), ("monitor", 'hook = "tunnel.key"', "chmod +x")],
)
def test_what_can_have_no_effect_draws_a_warning(files, table, line, words):
    assert [words in each for each in files.load(**{table: line}).warnings] == [True]


@pytest.mark.parametrize("written", ["2m", "120s", "2 Min", "1m60s", "1 minute 60 seconds", "120000ms"])
def test_spellings_of_a_duration(files, written):
    assert files.load(tunnel=f'rekey_after = "{written}"').rekey_after == 120


@pytest.mark.parametrize("written", ['["EF"]', '"ef"', "46", '"46"', "0x2e", '[46, " Ef "]'])
def test_spellings_of_a_dscp(files, written):
    assert files.load(traffic=f"dscp = {written}").policy.classes[0].dscp == (46,)


def test_names_stand_for_their_registered_numbers(files):
    voice = files.load(traffic='dscp = ["BE", "AF11", "AF43", "CS5"]\nprotocol = ["UDP", "tcp", 0]')
    assert voice.policy.classes[0].dscp == (0, 10, 38, 40)
    assert voice.policy.classes[0].protocols == (17, 6, 0)


def test_ports_and_networks(files):
    config = files.load(traffic='ports = [5060, "53", "10000 - 20000"]\nnetworks = "192.0.2.7"')
    assert config.policy.classes[0].ports == ((5060, 5060), (53, 53), (10000, 20000))
    assert config.policy.classes[0].networks == (ip_network("192.0.2.7/32"),)


@pytest.mark.parametrize(
    ("written", "host"),
    [
        (" Hub.Example.NET:7447 ", "hub.example.net"),
        ("[2001:DB8:0::1]:7447", "2001:db8::1"),
        ("[::ffff:192.0.2.1]:7447", "192.0.2.1"),
        ("bücher.example:7447", "xn--bcher-kva.example"),
    ],
)
def test_spellings_of_a_remote(files, written, host):
    assert files.load(path=f'remote = "{written}"').paths[0].remote == Endpoint(host, 7447)


@pytest.mark.parametrize(
    ("table", "line", "cause"),
    [
        ("path", "upload = 20", "no unit"),
        ("path", 'upload = "20"', "no unit"),
        ("path", 'upload = "20MB"', "bytes or bits"),
        ("path", 'upload = "20MB/s"', "bytes or bits"),
        ("path", 'upload = "20MBps"', "bytes or bits"),
        ("path", 'upload = "20mb"', "bytes or bits"),
        ("path", 'upload = "1,5M"', "not a rate"),
        ("path", 'upload = "20ms"', "not a rate"),
        ("path", 'download = "0mbit"', "leave it out"),
        ("path", 'role = "bakcup"', 'did you mean "backup"'),
        ("path", "allowance = 20", "no unit"),
        ("path", 'allowance = "20Gbit"', "not an amount of bytes"),
        ("path", 'allowance = "1,5GB"', "not an amount of bytes"),
        ("path", 'allowance = "0GB"', "leave it out"),
        ("path", 'allowance_day = 32\nallowance = "1GB"', "from 1 to 31"),
        ("path", 'when_spent = "of"\nallowance = "1GB"', 'did you mean "off"'),
        ("path", "metered = 2", "true or false"),
        ("path", "parity_share = nan", "from 0 to 1000"),
        ("path", "parity_share = -1", "from 0 to 1000"),
        ("path", 'remote = "hub.example.net"', "not a host and a port"),
        ("path", 'remote = "2001:db8::1:7447"', "[2001:db8::1]:7447"),
        ("path", 'remote = "hub:70000"', "no port from 1 to 65535"),
        ("path", 'remote = "192.0.2.300:7447"', "neither an address nor a host name"),
        ("path", 'remote = "0.0.0.0:7447"', "cannot be dialled"),
        ("path", 'remote = "10.99.0.2:7447"', "inside the tunnel"),
        ("path", 'interface = "smate0"', "the tunnel itself"),
        ("path", 'source = "192.0.2.10/24"', "not an address"),
        ("path", 'role = "protection"', 'at least one "working"'),
        ("path", f'name = "{"n" * 33}"', "shorten"),
        ("path", "name = 1", "text in quotes"),
        ("tunnel", "protect = 5", "0 to 4"),
        ("tunnel", "protect = true", "0 to 4"),
        ("tunnel", "mtu = 575", "576 to 9000"),
        ("tunnel", "mtu = 9001", "576 to 9000"),
        ("tunnel", 'mtu = 1279\nroutes = "::/0"', "IPv6 needs 1280"),
        ("tunnel", "rekey_after = 120", "no unit"),
        ("tunnel", 'rekey_after = "999ms"', 'from "1s"'),
        ("tunnel", 'rekey_after = "-2m"', "not a duration"),
        ("tunnel", 'rekey_after = "1m30"', "not a duration"),
        ("tunnel", 'device = "../etc"', "no interface name"),
        ("tunnel", 'device = "sixteen_letters_"', "at most 15"),
        ("tunnel", 'addresses = "10.99.0.1"', '"10.99.0.1/30"'),
        ("tunnel", 'addresses = "10.99.0.0/30"', "not the address of one host"),
        ("tunnel", 'routes = "192.168.60.1/24"', '"192.168.60.0/24" for the network'),
        ("tunnel", 'listen = "0.0.0.0:7447"', "one or the other"),
        ("tunnel", 'listen_tcp = "0.0.0.0:443"', "is for a hub"),
        ("tunnel", 'when_down = "withdrawn"', 'did you mean "withdraw"'),
        ("tunnel", "route_metric = -1", "from 0 to"),
        ("path", 'remote_tcp = "hub.example.net"', "not a host and a port"),
        ("path", 'remote_tcp = "10.99.0.2:443"', "inside the tunnel"),
        ("traffic", 'paths = ["DSL"]', 'did you mean "dsl"'),
        ("traffic", 'paths = ["lte"]', 'the paths are "dsl"'),
        ("traffic", "paths = []", "all or none"),
        ("traffic", "dscp = 184", "write 46"),
        ("traffic", "dscp = []", "all or none"),
        ("traffic", 'ports = "20-10"', '"10-20"'),
        ("traffic", 'ports = 53\nprotocol = "icmp"', "has no ports"),
        ("traffic", 'name = "Default"', "no class matches"),
        ("monitor", 'hosts = ["router.lan:9747"]', "no port"),
        ("monitor", 'hosts = ["a b"]', "spelling"),
        ("monitor", "metrics = 9747", "127.0.0.1:PORT"),
        ("monitor", f'socket = "/{"s" * 107}"', "107 bytes"),
    ],
)
def test_a_wrong_value_is_one_fault_with_its_file_key_and_cause(files, table, line, cause):
    (fault,) = files.refusal(**{table: line}).splitlines()
    assert fault.startswith(f"{files.file}: ")
    assert f".{line.split()[0]}: " in fault
    assert cause in fault
