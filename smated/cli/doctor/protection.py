"""What the daemon makes of each path that is up, and how much of their sum its policy leaves."""

from collections.abc import Iterator

from smated.cli.doctor.finding import Finding, Verdict
from smated.core.settings import DEFAULT_CLASS
from smated.core.snapshot import Download
from smated.monitor.document import Status
from smated.units import scaled

RETRIED = "The daemon keeps testing it, and uses it fully again once it has recovered."
REMEDIES = {
    "collapsed": f"Look for a used-up data plan, a weak signal, or other traffic on the link.\n{RETRIED}",
    "narrow": "It may still protect a call. For more, it needs a faster link or a higher upload or download.",
    "lossy": f"Check the link's signal, cable and modem.\n{RETRIED}",
    "late": f"Look for other traffic that fills the modem's queue.\n{RETRIED}",
    "flapping": f"Check the link's signal, cable and power.\n{RETRIED}",
}


def examine(status: Status) -> Iterator[Finding]:
    """Verdicts are on this end's sending direction. An older daemon gives none."""
    for path in status.paths:
        if path.state == "up" and path.reason:
            subject = f"health of {path.name}"
            yield Finding(Verdict.WARN, subject, path.reason, REMEDIES.get(path.verdict, ""))
    if status.up and status.protect:
        yield from _cost(status)
    if status.up and status.download:
        yield _download(status.download, status)


def _is_automatic(status: Status) -> bool:
    return any(traffic.automatic for traffic in status.classes if traffic.name == DEFAULT_CLASS)


def _download(download: Download, status: Status) -> Finding:
    total = scaled(download.total_rate, "bit/s")
    if not download.is_held_down:
        return Finding(Verdict.OK, "download", f"the hub has measured {total} in sum")
    is_ours = download.protect == status.protect and not _is_automatic(status)
    where = "[tunnel], here and in the hub's file if that states one" if is_ours else "the hub's file"
    cause = f"protect = {download.protect} holds it to {scaled(download.protected_rate, 'bit/s')} of {total}"
    return Finding(Verdict.WARN, "download", cause, _auto(where))


def _auto(where: str) -> str:
    return f'With protect = "auto" in {where}, light flows stay protected and bulk traffic gets the sum.'


def _cost(status: Status) -> Iterator[Finding]:
    protect, protected, total = status.protect, status.protected_rate, status.total_rate
    if _is_automatic(status):
        return
    if not protected:
        cause = f"protect = {protect} needs {protect + 1} healthy paths, so it is not in force"
        yield Finding(Verdict.WARN, "protect", cause, "Mend a path, or add one.")
    elif protected < total / 2:
        rates = f"{scaled(protected, 'bit/s')} of {scaled(total, 'bit/s')}"
        where = "the site's file" if status.policy_adopted else "[tunnel]"
        yield Finding(
            Verdict.WARN,
            "protect",
            f"protect = {protect} leaves {rates}, less than half of the sum as now estimated",
            _auto(where),
        )
