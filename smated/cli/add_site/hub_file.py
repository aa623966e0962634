"""Finds the hub's file, and replaces it in one step or not at all."""

import fcntl
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from smated.cli.control import UNIT_DIRECTORY
from smated.config import ConfigError, load
from smated.config.edit import Draft
from smated.config.faults import Invalid
from smated.config.model import Config
from smated.config.render import Entries
from smated.config.text import decode, parse_toml, read_text
from smated.errors import UserError

HERE = Path("hub.toml")  # as `smated init` names it


def find() -> Path:
    if HERE.exists():
        return HERE
    hubs = [file for file in sorted(UNIT_DIRECTORY.glob("*.toml")) if _is_hubs(file)]
    if len(hubs) > 1:
        raise UserError(f"there are several hubs' files ({', '.join(map(str, hubs))}); choose with --file")
    if not hubs:
        raise UserError(
            f"found no hub's file here or in {UNIT_DIRECTORY}; use sudo, or name one with --file, "
            f"as in --file {UNIT_DIRECTORY / HERE}, which is made if it does not exist"
        )
    return hubs[0]


def _is_hubs(file: Path) -> bool:
    try:
        return "path" not in parse_toml(read_text(file))
    except Invalid:
        return False


@contextmanager
def locked(file: Path) -> Iterator[None]:
    """So that two runs at once cannot pick the same device, or lose each other's table."""
    try:
        directory = os.open(file.resolve().parent, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise UserError(f"cannot open {file.parent}: {error.strerror}; use sudo, or check --file") from None
    try:
        fcntl.flock(directory, fcntl.LOCK_EX)
        yield
    finally:
        os.close(directory)


def append(draft: Draft, entries: Entries, file: Path) -> Draft:
    """With one more site."""
    longer = draft.with_inline_site(entries) or draft.with_site(entries)
    try:
        parse_toml(decode(bytes(longer)))
    except Invalid:
        raise UserError(
            f"{file} has its site in a form to which no other can be added, so nothing was written; "
            "write that as a table headed [[site]], and try again"
        ) from None
    return longer


def convert(draft: Draft, lone: Config, name: str) -> Draft:
    """A file of one tunnel, with that tunnel as its first site, and proved to mean the same."""
    converted = draft.with_tunnel_as_site(name, lone.device)
    with suppress(ConfigError):
        site = load(lone.file, bytes(converted)).sites[0]
        if (
            replace(site, name="", socket=lone.socket, state_dir=lone.state_dir, warnings=lone.warnings)
            == lone
        ):
            return converted
    raise UserError(
        f"cannot rearrange {lone.file} safely, so nothing was written; move its device, addresses, "
        "key_file and routes into a [[site]] table by hand, give that a name, and try again"
    )


def rewrite(file: Path, content: bytes, undo: ExitStack, backup: Path | None) -> None:
    """With the mode and owner that it had. A link to the file stays a link."""
    target = file.resolve()
    try:
        if backup:
            _copy_new(target, backup, undo)
        with tempfile.NamedTemporaryFile(dir=target.parent, prefix=".", delete=False) as stream:
            undo.callback(os.unlink, stream.name)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        before = target.stat()
        os.chmod(stream.name, stat.S_IMODE(before.st_mode))
        os.chown(stream.name, before.st_uid, before.st_gid)
        os.replace(stream.name, target)
    except FileExistsError:
        raise UserError(f"{backup} exists, so nothing was written; move it away") from None
    except OSError as error:
        raise UserError(f"cannot write {file}: {error.strerror}; use sudo") from None


def _copy_new(file: Path, copy: Path, undo: ExitStack) -> None:
    copy.touch(stat.S_IMODE(file.stat().st_mode), exist_ok=False)
    undo.callback(copy.unlink)
    copy.write_bytes(file.read_bytes())
