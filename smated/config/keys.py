"""The key file: one key a line, in base64."""

import base64
import os
import re
import stat
from pathlib import Path

from smated.config.faults import Invalid
from smated.config.text import read_text
from smated.core.settings import KEY_BYTES

MAX_KEYS = 4  # the hub tries each on every handshake, a stranger's too
KEY_PATTERN = re.compile(r"[A-Za-z0-9+/]{43}=")

_REMEDY = "copy the other end's key file, or make a key for both with 'smated keygen'"


def new_key() -> str:
    return base64.b64encode(os.urandom(KEY_BYTES)).decode()


def read_keys(file: Path) -> tuple[bytes, ...]:
    if _is_missing(file):
        raise Invalid(f"does not exist; {_REMEDY}")
    keys = []
    for number, line in enumerate(read_text(file).split("\n"), 1):
        if not (text := line.partition("#")[0].strip()):
            continue
        if not KEY_PATTERN.fullmatch(text):
            raise Invalid(f"has no key on line {number} (44 characters of base64, the last '='); {_REMEDY}")
        keys.append(base64.b64decode(text))
    if not keys:
        raise Invalid(f"is empty; {_REMEDY}")
    if len(keys) > MAX_KEYS:
        raise Invalid(f"holds {len(keys)} keys, and the limit is {MAX_KEYS}; remove the old ones")
    return tuple(dict.fromkeys(keys))


def _is_missing(file: Path) -> bool:
    try:
        file.stat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False


def is_exposed(file: Path) -> bool:
    return bool(file.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO))
