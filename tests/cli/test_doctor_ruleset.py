"""What doctor makes of firewall rules, as the real nft lists them."""

import json
from ipaddress import ip_network

import pytest

from smated.cli.doctor.ruleset import Packet, Ruleset
from smated.lab import Host

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "iptables")]

PACKET = Packet(ip_network("192.168.50.0/24"), ip_network("198.51.100.9"), "tcp", None, "smate0", "eth0")
PACKET_V6 = Packet(ip_network("fd50::/64"), ip_network("2001:db8::9"), "tcp", None, "smate0", "eth0")
EXTRAS = """set inside { type ipv4_addr; flags interval; elements = { 192.168.0.0/16, 10.0.0.1-10.0.0.9 }; }
    chain empty { }; chain open { accept; }; chain back { return; accept; };"""


@pytest.fixture(scope="module")
def rules():
    with Host("firewall") as host:

        def load(rule, chain, family="inet"):
            table = f"nft 'table {family} own {{ {EXTRAS} chain main {{ {chain}; {rule}; }}; }}'"
            script = rule if rule.startswith("iptables") else table
            return Ruleset(
                json.loads(host.run(f"nft flush ruleset; {script}; nft -j list ruleset"))["nftables"]
            )

        yield load


@pytest.mark.parametrize(
    ("rule", "drops"),
    [
        ("counter log", True),
        ('iifname "smate*" accept', False),
        ("iifname { lan0, wg0 } accept", True),
        ("iifname != smate0 accept", True),
        ("ip saddr @inside oifname eth0 accept", False),
        ("ip saddr 192.168.50.7 accept", False),
        ("ip saddr 192.168.51.0/24 accept; ip6 saddr != ::1 accept; udp dport 53 accept", True),
        ("tcp dport { 80, 443 } accept", False),
        ("ct state established,related accept; ct status dnat accept; icmp type echo-request accept", True),
        ("ct state vmap { established : accept, invalid : drop }", True),
        ("iifname vmap { smate0 : jump open }", False),
        ("jump empty; accept", False),
        ("goto empty; accept", True),
        ("jump back", True),
        ("ip daddr != @inside reject; accept", True),
        ("meta mark 7 drop; accept", False),
        ("meta mark 7 accept", False),
        ("iptables -A FORWARD -i smate+ -m comment --comment no -j REJECT", True),
        ("iptables -A FORWARD -m conntrack --ctstate INVALID -j DROP", False),
    ],
)
def test_which_rules_are_certain_to_drop(rules, rule, drops):
    chain = "type filter hook forward priority 0; policy drop"
    assert bool(rules(rule, chain).dropper("forward", [PACKET])) == drops


@pytest.mark.parametrize(
    ("family", "rule", "covers"),
    [
        ("inet", "oifname eth0 masquerade", (True, True)),
        ("ip", "iifname smate0 oifname != smate0 masquerade", (True, False)),
        ("ip6", "masquerade", (False, True)),
        ("ip", "ip saddr { 10.99.0.0/30, 192.168.0.0/16 } snat to 192.0.2.1", (True, False)),
        ("inet", "ip saddr @inside masquerade", (True, False)),
        ("inet", "ip6 saddr fd50::/48 masquerade", (False, True)),
        ("inet", "ip6 saddr fd99::/64 masquerade; oifname wg0 masquerade", (False, False)),
        ("inet", "meta nfproto ipv4 masquerade", (True, False)),
        ("inet", 'accept comment "masquerade"; masquerade', (False, False)),
        ("", "iptables -t nat -A POSTROUTING -s 192.168.50.0/24 -o eth+ -j MASQUERADE", (True, False)),
        ("", "iptables -t nat -A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE", (False, False)),
        ("", "iptables -t nat -A POSTROUTING ! -s 192.168.0.0/16 -j MASQUERADE", (False, False)),
    ],
)
def test_which_rules_translate_the_site_in_ipv4_and_ipv6(rules, family, rule, covers):
    loaded = rules(rule, "type nat hook postrouting priority 100", family)
    assert (loaded.may_translate(PACKET), loaded.may_translate(PACKET_V6)) == covers
