"""What outlasts a file's daemon: its kill switch and its masquerading, and the record of both on disk.

The record lets `smated guard` put them up while the file is wrong. It is in the file's `state_dir`. Since a
wrong file may not say where that is, a link in the default directory leads to it.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Container
from dataclasses import dataclass
from ipaddress import ip_network
from pathlib import Path

from smated.config import ConfigError, loader, state_dir_of
from smated.config.model import Config
from smated.core.settings import Network
from smated.linux.routing.rules import OWNERS

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Remains:
    number: int  # tells one file's rules and tables from another's
    dropped: frozenset[Network] = frozenset()
    masqueraded: frozenset[str] = frozenset()  # devices


def number_of(file: Path) -> int:
    """From its name alone, which is known even if it cannot be read."""
    return zlib.crc32(os.fsencode(os.path.abspath(file))) % OWNERS


def remains_of(config: Config, withdrawn: Container[str] = ()) -> Remains:
    """The routes of the `withdrawn` devices are meant to take another way, and so are not dropped."""
    closed = [each for each in config.tunnels if each.when_stopped == "drop" and each.device not in withdrawn]
    return Remains(
        number_of(config.file),
        frozenset(route for each in closed for route in each.routes),
        frozenset(each.device for each in config.tunnels if each.nat),
    )


def record(remains: Remains, state_dir: Path) -> None:
    """Raises OSError, and then the last record stands."""
    link, file = _link(remains.number), state_dir / _name(remains.number)
    if not (remains.dropped or remains.masqueraded):
        forget(remains.number, state_dir)
        return
    routes, devices = sorted(map(str, remains.dropped)), sorted(remains.masqueraded)
    _write(file, json.dumps({"version": FORMAT_VERSION, "drop": routes, "nat": devices}, indent=1) + "\n")
    if os.path.realpath(link) != os.path.realpath(file):
        with contextlib.suppress(OSError):  # `state_dir` may be elsewhere just because this is read-only
            link.unlink(missing_ok=True)
            _make_directory(link.parent)
            link.symlink_to(file)


def recall(file: Path) -> Remains | None:
    """None if there is no record, or none that this version can read."""
    number = number_of(file)
    for place in (_link(number), directory_of(file) / _name(number)):
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            stored = json.loads(place.read_bytes())
            if stored["version"] == FORMAT_VERSION:
                return Remains(number, frozenset(map(ip_network, stored["drop"])), frozenset(stored["nat"]))
    return None


def directory_of(file: Path) -> Path:
    try:
        return state_dir_of(file)
    except ConfigError:
        return loader.STATE_DIRECTORY


def recorded_numbers() -> set[int]:
    return {int(link.stem[-5:], 16) for link in loader.STATE_DIRECTORY.glob(f"guard-{'[0-9a-f]' * 5}.json")}


def forget(number: int, *directories: Path) -> None:
    """Removes the link, and the record from where that leads and from these."""
    for directory in (Path(os.path.realpath(_link(number))).parent, *directories, loader.STATE_DIRECTORY):
        if os.path.lexists(place := directory / _name(number)):
            place.unlink()


def _name(number: int) -> str:
    return f"guard-{number:05x}.json"


def _link(number: int) -> Path:
    return loader.STATE_DIRECTORY / _name(number)


def _write(file: Path, text: str) -> None:
    """Whole or not at all, even if the power fails. Flash memory is spared a write that changes nothing."""
    with contextlib.suppress(OSError):
        if file.read_bytes() == text.encode():
            return
    _make_directory(file.parent)
    draft = file.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with draft.open("x") as output:
        output.write(text)
        output.flush()
        os.fsync(output.fileno())
    draft.replace(file)


def _make_directory(directory: Path) -> None:
    """What root makes in a directory of the daemon's user must be that user's too."""
    if not directory.is_dir():
        _make_directory(directory.parent)
        directory.mkdir(exist_ok=True)
        parent = directory.parent.stat()
        if os.geteuid() == 0:
            os.chown(directory, parent.st_uid, parent.st_gid, follow_symlinks=False)
