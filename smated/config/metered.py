"""Warns of a metered path that a number for `protect` keeps busy while every other link is sound."""

from collections.abc import Sequence

from smated.config.table import Table
from smated.core.settings import DEFAULT_CLASS, PathSettings, Policy, TrafficClass


def warn_of_paid_parity(tables: Sequence[Table], paths: Sequence[PathSettings], policy: Policy) -> None:
    """A class that names the path in its `paths` has asked for it."""
    classes = [*policy.classes]
    if all(each.name != DEFAULT_CLASS for each in classes):
        classes.append(TrafficClass(DEFAULT_CLASS))
    for table, path in zip(tables, paths, strict=True):
        for each in reversed(classes):
            protect = policy.protect if each.protect is None else each.protect
            if protect != "auto" and not each.paths and _always_guards(path, paths, protect):
                table.warn("metered", _warning(protect, each))
                break


def _always_guards(path: PathSettings, paths: Sequence[PathSettings], protect: int) -> bool:
    if not (path.metered and protect) or path.role == "last-resort":
        return False
    return not path.is_standby or sum(_comes_before(other, path) for other in paths) <= protect


def _comes_before(other: PathSettings, path: PathSettings) -> bool:
    """Whether it is called on before that metered standby path."""
    is_earlier_backup = other.role == "backup" and not other.metered
    return not other.is_standby or (path.role == "backup" and (other.role == "working" or is_earlier_backup))


def _warning(protect: int, traffic: TrafficClass) -> str:
    is_own = traffic.protect is not None
    where = f' in class "{traffic.name}"' * is_own
    return (
        f"protect = {protect}{where} uses this metered link even while the others are healthy, so it is paid "
        'for all the time; set protect = "auto" to protect only calls with it, or role = "last-resort" to '
        "use it only while no other path works" + "; if this is meant, list it in that class's paths" * is_own
    )
