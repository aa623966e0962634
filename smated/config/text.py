"""The one place where files are read, in whichever encoding and line ending an editor chose."""

import codecs
import errno
import os
import re
import stat
import tomllib
from pathlib import Path
from typing import Any

from smated.config.faults import Invalid
from smated.errors import UserError

MAX_FILE_BYTES = 1 << 20
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What text picks up on its way through a web page, a word processor or DOS.
_STOWAWAYS = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None, "\x1a": None, "\r": "\n"}
)
# TOML itself minds the case of these. Headers are folded before parsing so that tables keep their order.
_HEADER = re.compile(
    r"^[ \t]*\[\[?[ \t]*(tunnel|path|class|site|monitor)[ \t]*\]", re.IGNORECASE | re.MULTILINE
)
_BOOLEAN = re.compile(r"^[ \t]*metered[ \t]*=[ \t]*(true|false)\b", re.IGNORECASE | re.MULTILINE)
# tomllib's time and memory grow with the square of a dotted key's parts. No host name has this many.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){128}""")

# Each is tried on the line that TOML refuses.
_SYNTAX_HINTS = {
    r"[\u2018\u2019\u201c\u201d\u201e]": 'replace the curly quotes with straight ones (")',
    r"^\s*```": "remove the code fence (```) that was copied with the text",
    r"[\ud800-\udfff]": "that line is in some other encoding, so save the file as UTF-8",
    r"^\s*(;|//)": "a comment starts with #",
    r"^\s*\[(path|class|site)\]": "each path, class and site starts with double brackets, as in [[path]]",
    r"^\s*[A-Za-z0-9+/]{43}=\s*$": "this looks like a key, which belongs in the file that key_file names",
    r"^\s*\w+\s*:": "write key = value",
    r"""^\s*\w+\s*=\s*\[?\s*(?!true|false)[\w./:-]*[A-Za-z./:]""": 'put text in quotes, as in name = "dsl"',
}


def read_text(file: Path) -> str:
    return decode(_read_bytes(file))


def _read_bytes(file: Path) -> bytes:
    try:
        if not stat.S_ISREG(file.stat().st_mode):  # a pipe would be waited on for ever
            raise Invalid("is not a regular file; name the file itself")
        with file.open("rb") as stream:
            content = stream.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise Invalid("does not exist; check the name, or create it with 'smated init'") from None
    except PermissionError:
        raise Invalid(f"may not be read by user {os.geteuid()}; use sudo, or change its owner") from None
    except OSError as error:
        if error.errno in _SHORTAGES:  # no fault of the file's, for which a site should be cut off
            raise UserError(f"cannot read {file}: {error.strerror}") from None
        raise Invalid(f"cannot be read ({error.strerror}); check the name") from None
    if len(content) > MAX_FILE_BYTES:
        raise Invalid("is larger than 1 MiB; check that this is the right file")
    return content


def decode(content: bytes) -> str:
    """Bytes that are not UTF-8 become lone surrogates: harmless in a comment, and refused in a value."""
    try:
        text = content.decode(encoding_of(content), "surrogateescape")
    except UnicodeDecodeError:
        raise Invalid("is not text, or is cut short; save it as UTF-8") from None
    if "\0" in text:
        raise Invalid("is not text; save it as UTF-8")
    return text.replace("\r\n", "\n").translate(_STOWAWAYS)


def encoding_of(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Both kinds of file begin with an ASCII character, which gives unmarked UTF-16 away.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(0, 0, 2), "utf-8")


def parse_toml(text: str) -> dict[str, Any]:
    for pattern in (_HEADER, _BOOLEAN):
        text = pattern.sub(lambda match: match[0].lower(), text)
    if _ENDLESS_KEY.search(text):
        raise Invalid("has a name with too many dots; check that this is the right file")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise Invalid(f"is not valid TOML: {error}; {_syntax_hint(text, str(error))}") from None
    except (RecursionError, ValueError):
        raise Invalid("nests too deeply or has an endless number; check that it is the right file") from None


def _syntax_hint(text: str, complaint: str) -> str:
    """The line itself is never shown, since it may hold a key."""
    place = re.search(r"\(at line (\d+), column \d+\)$", complaint)
    line = text.split("\n")[int(place[1]) - 1 if place else -1][:200]
    hints = (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line))
    if complaint.startswith("Cannot overwrite a value"):
        return "give each key once in its table"
    return next(hints, "look there for a missing quote, comma or bracket, or a table given twice")
