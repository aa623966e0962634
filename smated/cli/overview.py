"""A tunnel's status, laid out to be read at a glance: the verdict first, then paths, then classes."""

from collections.abc import Iterator

from smated.cli.terminal import BOLD, GREEN, RED, YELLOW, columns, milliseconds, paint
from smated.config.faults import plain
from smated.core.settings import DEFAULT_CLASS
from smated.core.snapshot import ClassSnapshot, Download, PathSnapshot
from smated.history.allowance.meter import WARNING_SHARE
from smated.monitor.document import SiteStatus, Status
from smated.units import counted, scaled

PATH_HEADING = ("PATH", "STATE", "RTT", "QUEUE", "LOSS", "RATE", "MTU", "SENT", "RECEIVED", "ENDPOINT")
CLASS_HEADING = ("CLASS", "PROTECT", "COST", "SENT", "DROPPED", "RECEIVED", "REPAIRED", "LOST")
WORDS = ("PATH", "STATE", "ENDPOINT", "CLASS", "PROTECT")


def overview(status: Status) -> list[str]:
    lines = [f"{label:<10}{text}" for label, text in _summary(status)]
    if status.paths:
        lines += ["", *columns(PATH_HEADING, [_path_row(path) for path in status.paths], WORDS)]
        lines += [_judgement(path) for path in status.paths if _has_failed(path) or _is_slowed(path)]
        lines += filter(None, map(_allowance, status.paths))
    lines += ["", *columns(CLASS_HEADING, [_class_row(each) for each in status.classes], WORDS)]
    end = f"hub, for {plain(status.site)}" if isinstance(status, SiteStatus) else status.end
    title = f"{paint(plain(status.device), BOLD)} ({end}): {verdict(status)}"
    return [title, *(line and f"  {line}" for line in lines)]


def verdict(status: Status) -> str:
    if not status.up:
        cause = "no path reaches the hub" if status.end == "site" else "waiting for the site"
        return f"{paint('down', RED)}, {cause}; 'smated doctor' says why"
    up = sum(path.state == "up" for path in status.paths)
    paths = f"{paint('up', GREEN)} on {up} of {counted(len(status.paths), 'path')}"
    if any(_is_short(each) for each in status.classes):
        return f"{paths}, {paint('protection below target', YELLOW)}"
    default = next(each for each in status.classes if each.name == DEFAULT_CLASS)
    if default.protect_in_force:
        whose = "light flows " if default.automatic else ""
        failures = counted(default.protect_in_force, "path failure")
        return f"{paths}, {paint(f'{whose}protected against {failures}', GREEN)}"
    if any(each.protect_in_force for each in status.classes):
        return f"{paths}, protected only in some classes"
    return f"{paths}, unprotected"


def _is_short(traffic: ClassSnapshot) -> bool:
    return traffic.protect_in_force < traffic.protect_wanted


def _summary(status: Status) -> Iterator[tuple[str, str]]:
    if status.up:
        yield "capacity", _capacity(status)
        if status.download:
            yield "download", _download(status.download, status.paths)
    origin = ", adopted from the site" if status.policy_adopted else ""
    yield "balance", f"{status.balance}{origin}"
    age = "none in force" if status.key_age is None else f"made {status.key_age:.0f} s ago"
    yield "keys", "; handshakes: ".join(filter(None, (age, counts(status.handshakes))))
    if status.key_conflict:
        refused = "the hub refuses this one" if status.end == "site" else "the newcomer is refused"
        yield "conflict", paint(f"two sites have this key, and {refused}", RED)
    if status.engine:
        yield "engine", plain(status.engine)
    if drops := counts(status.drops):
        yield "drops", drops
    failures = {plain(path.name): path.authentication_failures for path in status.paths}
    if tampered := counts(failures, " on "):
        yield "corrupt", paint(f"datagrams that failed authentication: {tampered}", YELLOW)


def _capacity(status: Status) -> str:
    total = f"{scaled(status.total_rate, 'bit/s')} in sum"
    if not (protect := status.protect):
        return total
    largest = "the fastest path" if protect == 1 else f"the {protect} fastest paths"
    return f"{total}; {scaled(status.protected_rate, 'bit/s')} can be protected (the sum less {largest})"


def _download(download: Download, paths: tuple[PathSnapshot, ...]) -> str:
    up = (path.name for path in paths if path.state == "up" and path.name in download.rates)
    each = ", ".join(f"{plain(name)} {scaled(download.rates[name], 'bit/s')}" for name in up)
    text = f"{scaled(download.total_rate, 'bit/s')} in sum ({each})"
    if not download.is_held_down:
        return text
    limit = f"protect = {download.protect} holds downloads to {scaled(download.protected_rate, 'bit/s')}"
    return f"{text}; {paint(limit, YELLOW)}"


def counts(tally: dict[str, int], joint: str = " ") -> str:
    return ", ".join(f"{count:,}{joint}{name}" for name, count in tally.items() if count)


def _path_row(path: PathSnapshot) -> list[str]:
    measures = [
        milliseconds(path.round_trip),
        milliseconds(path.queue_delay),
        f"{path.loss:.1%}",
        scaled(path.rate, "bit/s"),
        str(path.mtu),
    ]
    return [
        plain(path.name),
        _path_state(path),
        *(measures if path.state == "up" else ["-"] * len(measures)),
        scaled(path.bytes_sent, "B"),
        scaled(path.bytes_received, "B"),
        plain(path.endpoint or "-"),
    ]


def _path_state(path: PathSnapshot) -> str:
    if path.state != "up":
        state = paint("down", RED) if path.state == "down" else paint("one-way", YELLOW)
    elif path.use == "silent":
        state = paint("silent", YELLOW)
    elif _has_failed(path):
        state = paint(plain(path.verdict), YELLOW)
    else:
        state = paint("standby" if path.use == "standby" else "up", GREEN)
    remarks: list[str] = [path.role] * (path.role != "working") + ["metered"] * path.metered
    return f"{state} ({', '.join(remarks)})" if remarks else state


def _has_failed(path: PathSnapshot) -> bool:
    """Though it answers."""
    return path.state == "up" and path.verdict not in ("sound", "slowed", "silent", "down")


def _is_slowed(path: PathSnapshot) -> bool:
    return path.verdict == "slowed"


def _judgement(path: PathSnapshot) -> str:
    return paint(plain(f"{path.name}: {path.reason}"), YELLOW)


def _allowance(path: PathSnapshot) -> str | None:
    if not path.allowance or (used := path.allowance_used) is None:
        return None
    percent = 100 * used // path.allowance
    text = f"{path.name}: {scaled(used, 'B')} of {scaled(path.allowance, 'B')} used ({percent}%)"
    if used >= path.allowance:
        return paint(plain(f"{text}; it is spent until it renews on {path.allowance_renews}"), RED)
    outlook = f"runs out on {path.allowance_runs_out}" if path.allowance_runs_out else "lasts"
    text = plain(f"{text}; it renews on {path.allowance_renews}, and at this pace {outlook}")
    return paint(text, YELLOW) if path.allowance_runs_out or used >= WARNING_SHARE * path.allowance else text


def _class_row(traffic: ClassSnapshot) -> list[str]:
    lost = f"{traffic.packets_lost:,}"
    tallies = (traffic.packets_sent, traffic.queue_drops, traffic.packets_received, traffic.shards_repaired)
    return [
        plain(traffic.name),
        _protection(traffic),
        f"{traffic.cost:.2f}" if traffic.cost else "-",
        *(f"{count:,}" for count in tallies),
        paint(lost, RED) if traffic.packets_lost else lost,
    ]


def _protection(traffic: ClassSnapshot) -> str:
    text = str(traffic.protect_in_force)
    if _is_short(traffic):
        text += f" of {traffic.protect_wanted}"
    if traffic.automatic:
        text += " (auto)"
    if traffic.shedding:
        text += f": {'heavy flows get less parity' if traffic.automatic else 'no room for parity'}"
    elif _is_short(traffic):
        text += ": too few healthy paths"
    return paint(text, YELLOW) if _is_short(traffic) else text
