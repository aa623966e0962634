"""Follows each path from the hub's name to the hub's answer, and stops at the first thing missing."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from ipaddress import ip_address
from typing import NamedTuple

from smated.cli.doctor.finding import Finding, Verdict
from smated.cli.doctor.names import Lookups
from smated.cli.doctor.probe import Unresolved, hub_answers
from smated.cli.terminal import milliseconds
from smated.config.model import Address, Config, Endpoint, PathConfig
from smated.core.snapshot import PathSnapshot
from smated.linux.routing.host import Exit, Host, NoExit
from smated.linux.routing.netlink import Netlink
from smated.monitor.document import Status
from smated.units import counted


class Trouble(NamedTuple):
    cause: str
    remedy: str
    is_blocked: bool = False  # perhaps by a firewall that answers


SILENCE = Trouble("the hub does not answer", "")  # the remedy depends on the other paths
ONLY_TCP = Trouble(
    "UDP gets no answer, so it runs over TCP", "TCP stalls at each loss. Let UDP pass if you can."
)
PREFERS_TCP = Trouble(
    "UDP answers, but has been throttled, cut or blocked, so it runs over TCP",
    "The log says what was seen. The daemon tries UDP again within half an hour.",
)


def examine_site(config: Config, host: Host, status: Status | None) -> Iterator[Finding]:
    reported = {path.name: path for path in status.paths} if status else {}
    up = {name for name, path in reported.items() if path.state == "up"}
    fallen_back = {name for name in up if reported[name].transport == "tcp"}
    paths = [path for path in config.paths if not _is_off(path, reported.get(path.settings.name))]
    suspects = [
        path
        for path in paths
        if path.settings.name not in up or (path.settings.name in fallen_back and not path.tcp_only)
    ]
    endpoints = {
        path: str(reported[name].endpoint) for path in config.paths if (name := path.settings.name) in up
    }
    lookups = Lookups(suspects, host, endpoints)
    with ThreadPoolExecutor(len(config.paths)) as pool:
        results = pool.map(lambda path: _trouble(path, config, lookups), suspects)
        troubles = dict(zip(suspects, results, strict=True))
    key_works = bool(up) or any(each in (None, ONLY_TCP) for each in troubles.values())
    yield from map(_spent, filter(_is_spent, reported.values()))
    for path in paths:
        name, trouble = path.settings.name, troubles.get(path)
        if name in up:
            why_tcp = ONLY_TCP if trouble else PREFERS_TCP
            yield _working(reported[name], why_tcp if path in troubles else None)
        elif trouble and trouble != ONLY_TCP and (walled_in := lookups.login_page(path)):
            yield walled_in
        elif trouble == ONLY_TCP and not status:
            yield Finding(Verdict.WARN, f"path {name}", trouble.cause, trouble.remedy)
        elif trouble == SILENCE:
            remedy = _on_silence(path, config, key_works=key_works, running=bool(status)) + _tcp_advice(path)
            yield Finding(
                Verdict.FAIL, f"path {name}", SILENCE.cause, lookups.told(path.remote.host) + remedy
            )
        elif trouble and trouble != ONLY_TCP:
            advice = _tcp_advice(path) if trouble.is_blocked and key_works else ""
            told = lookups.told(path.remote.host) if trouble.is_blocked else ""
            yield Finding(Verdict.FAIL, f"path {name}", trouble.cause, told + trouble.remedy + advice)
        elif status:
            remedy = "If the file or the key has changed, reload the daemon. If not, try again in a moment."
            yield Finding(Verdict.FAIL, f"path {name}", "the hub answers, but the path is not up", remedy)
        else:
            yield Finding(Verdict.OK, f"path {name}", "the hub answers, and has the same key")


def _is_spent(path: PathSnapshot) -> bool:
    return path.allowance is not None and (path.allowance_used or 0) >= path.allowance


def _is_off(path: PathConfig, reported: PathSnapshot | None) -> bool:
    """Such a path is meant to be down, and to send nothing."""
    return bool(reported and _is_spent(reported) and path.allowance and path.allowance.when_spent == "off")


def _spent(path: PathSnapshot) -> Finding:
    cause = f"its allowance is spent until {path.allowance_renews}"
    return Finding(Verdict.WARN, f"path {path.name}", cause, "To use it sooner, raise that and reload.")


def _trouble(path: PathConfig, config: Config, lookups: Lookups) -> Trouble | None:
    """None if the hub answers by the transport that the path prefers."""
    trouble = _trouble_at(path.remote, path, config, lookups, over_tcp=path.tcp_only)
    if trouble is None or path.tcp_only or path.remote_tcp is None:
        return trouble
    fallback = _trouble_at(path.remote_tcp, path, config, lookups, over_tcp=True)
    if fallback is None:
        return ONLY_TCP
    return fallback if trouble == SILENCE else trouble


def _trouble_at(
    remote: Endpoint, path: PathConfig, config: Config, lookups: Lookups, *, over_tcp: bool
) -> Trouble | None:
    """None if the hub answers at one of its addresses."""
    transport, suffix = ("TCP", "_tcp") if over_tcp else ("UDP", "")
    try:
        addresses = lookups.candidates(remote.host)
    except Unresolved as error:
        remedy = f"Check its spelling and /etc/resolv.conf, or give the hub's address in remote{suffix}."
        return Trouble(f"cannot resolve {remote.host} ({error})", remedy)
    with closing(Netlink()) as netlink:
        host = netlink.survey(addresses)
    exits: dict[Address, Exit] = {}
    for address in addresses:
        try:
            exits[address] = host.find_exit(address, path.interface, path.source)
        except NoExit as error:
            remedy = "Bring the link up, or correct the path. 'ip -brief address' lists the links."
            trouble = Trouble(str(error), remedy)
    for address, way in exits.items():
        try:
            if hub_answers(way, address, remote.port, config.keys, over_tcp=over_tcp):
                lookups.found.add(address)
                return None
            trouble = SILENCE
        except ConnectionRefusedError:
            remedy = (
                f"Start the hub, check the port in its tunnel.listen{suffix}, and open its firewall to it."
            )
            trouble = Trouble(f"{remote} refuses {transport}", remedy, is_blocked=True)
        except OSError as error:
            remedy = f"Check that no firewall, here or on the way, stops {transport} to port {remote.port}."
            trouble = Trouble(f"cannot send to {remote} ({error.strerror})", remedy, is_blocked=True)
    return trouble


def _on_silence(path: PathConfig, config: Config, *, key_works: bool, running: bool) -> str:
    blocked = [f"UDP to {path.remote}"] * (not path.tcp_only) + [f"TCP to {path.remote_tcp}"] * bool(
        path.remote_tcp
    )
    firewall = f"a firewall drops {' and '.join(blocked)}"
    if not key_works:
        return (
            f"It is stopped, or has another key, or {firewall}.\n"
            f"'smated doctor' at the hub tells which. To compare keys: sha256sum {config.key_file.name}"
        )
    remedy = f"It answers on another path, so the key is right.\nThis link is dead, or {firewall}."
    return remedy if running else f"{remedy}\nWhile the daemon is stopped, a strict rp_filter does this too."


def _tcp_advice(path: PathConfig) -> str:
    if path.remote_tcp:
        return ""
    return (
        f'\nIf this link blocks UDP, add remote_tcp = "{Endpoint(path.remote.host, 443)}" to the path, '
        'and listen_tcp = ["0.0.0.0:443", "[::]:443"] at the hub.'
    )


def _working(path: PathSnapshot, why_tcp: Trouble | None = None) -> Finding:
    subject = f"path {path.name}"
    if failures := path.authentication_failures:
        cause = f"up, but {counted(failures, 'datagram')} arrived corrupted or forged"
        return Finding(Verdict.WARN, subject, cause, "If the count grows, suspect the link or its modem.")
    if why_tcp:
        return Finding(Verdict.WARN, subject, why_tcp.cause, why_tcp.remedy)
    over = " over TCP" if path.transport == "tcp" else ""
    return Finding(Verdict.OK, subject, f"up{over}, with a round trip of {milliseconds(path.round_trip)}")


def examine_hub(config: Config, host: Host, status: Status | None) -> Iterator[Finding]:
    held = {each.address.ip for each in host.addresses}
    for address in dict.fromkeys(ip_address(each.host) for each in (*config.listen, *config.listen_tcp)):
        if not address.is_unspecified and address not in held:
            remedy = "Behind NAT, listen on 0.0.0.0 and not on the public address."
            yield Finding(Verdict.FAIL, "listen", f"no interface has the address {address}", remedy)
    if not status:
        return
    if not status.up:
        yield _no_site(config, status)
        return
    for path in status.paths:
        remedy = "Run 'smated doctor' at the site."
        down = Finding(Verdict.FAIL, f"path {path.name}", "not up", remedy)
        yield _working(path) if path.state == "up" else down


def _no_site(config: Config, status: Status) -> Finding:
    if rejected := status.handshakes["rejected"]:
        cause = f"not connected; {counted(rejected, 'handshake')} came with another key"
        remedy = f"Copy {config.key_file.name} from the site, and reload. Strangers' junk counts here too."
        return Finding(Verdict.FAIL, "site", cause, remedy)
    ports = " and ".join(dict.fromkeys(str(endpoint.port) for endpoint in config.listen))
    remedy = f"Start the site, and open UDP port {ports} in the firewalls of this host and of its provider."
    return Finding(Verdict.FAIL, "site", "not connected, and no handshake was rejected", remedy)
