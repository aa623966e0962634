"""Parsers of single values. Each takes whatever TOML gave, and returns it clean or raises `Invalid`."""

import re
from collections.abc import Callable, Iterable
from typing import TypeVar

from smated.config.faults import Invalid, quote, suggest
from smated.config.keys import KEY_PATTERN
from smated.core.settings import MAX_NAME_LENGTH, MAX_PROTECT, Protect, is_valid_name

Value = TypeVar("Value")
Word = TypeVar("Word", bound=str)
Parser = Callable[[object], Value]

RATE_PREFIXES = {"g": 1e9, "m": 1e6, "k": 1e3, "": 1.0}
MIN_RATE, MAX_RATE = 1e4, 1e12
SIZE_PREFIXES = "kmgt"
MIN_SIZE, MAX_SIZE = 10**3, 10**15
MIN_REKEY_SECONDS, MAX_REKEY_SECONDS = 1, 24 * 3600
MAX_PARITY_SHARE = 1000

_NUMBER = r"([0-9]{1,15}(?:\.[0-9]{1,15})?|\.[0-9]{1,15})"
_RATE = re.compile(rf"{_NUMBER}\s*([kmg]?)\s*([a-z/]*)", re.IGNORECASE | re.ASCII)
_BITS = re.compile(r"(?i:bits?(/s|/sec|ps)?)|b/s|bps|BPS")
_SIZE = re.compile(rf"{_NUMBER}\s*([{SIZE_PREFIXES}]?)(i?)(b|bytes?|bits?|)", re.IGNORECASE | re.ASCII)
_DURATION_PART = re.compile(rf"{_NUMBER}\s*([a-z]+)\s*")
_SECONDS_IN = {
    "ms": 0.001,
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
}
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def text(value: object) -> str:
    if not isinstance(value, str):
        raise Invalid(f"must be text in quotes, not {quote(value)}")
    if KEY_PATTERN.search(value):
        raise Invalid("looks like a key; put the key in a file of its own, and name that file in key_file")
    if re.search("[\ud800-\udfff]", value):
        raise Invalid(f"{quote(value)} is in some other encoding; save the file as UTF-8")
    if not (stripped := value.strip()):
        raise Invalid("is empty; give it a value")
    if not stripped.isprintable():
        raise Invalid(f"{quote(value)} holds a control or invisible character; remove it")
    return stripped


def word(value: object) -> str:
    """Text or a whole number, in lower case, for looking up. Anything else matches nothing."""
    if type(value) is int and value.bit_length() < 64:
        return str(value)
    return value.strip().lower() if isinstance(value, str) else ""


def whole_number(value: object, low: int, high: int) -> int | None:
    digits = word(value)
    return int(digits) if re.fullmatch("[0-9]{1,9}", digits) and low <= int(digits) <= high else None


def integer(low: int, high: int) -> Parser[int]:
    def parse(value: object) -> int:
        if (number := whole_number(value, low, high)) is None:
            raise Invalid(f"must be a whole number from {low} to {high}, not {quote(value)}")
        return number

    return parse


def one_of(choices: Iterable[Word]) -> Parser[Word]:
    known: dict[str, Word] = {choice: choice for choice in choices}

    def parse(value: object) -> Word:
        if word(value) not in known:
            complaint = f"must be {' or '.join(map(quote, known))}, not {quote(value)}"
            raise Invalid("; ".join(filter(None, (complaint, suggest(word(value), known)))))
        return known[word(value)]

    return parse


def boolean(value: object) -> bool:
    if isinstance(value, bool):
        return value
    if word(value) not in _TRUTH:
        raise Invalid(f"must be true or false, not {quote(value)}")
    return _TRUTH[word(value)]


def name(value: object) -> str:
    if not is_valid_name(stripped := text(value)):
        raise Invalid(f"{quote(value)} is longer than {MAX_NAME_LENGTH} characters; shorten it")
    return stripped


def protect(value: object) -> Protect:
    if word(value) == "auto":
        return "auto"
    if (failures := whole_number(value, 0, MAX_PROTECT)) is None:
        raise Invalid(f'must be a whole number from 0 to {MAX_PROTECT}, or "auto", not {quote(value)}')
    return failures


def parity_share(value: object) -> float:
    if isinstance(value, str) and re.fullmatch(_NUMBER, value.strip()):
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= MAX_PARITY_SHARE:
        raise Invalid(f"must be a number from 0 to {MAX_PARITY_SHARE}, not {quote(value)}")
    return float(value)


def rate(value: object) -> float:
    """In bits per second."""
    _refuse_bare_number(value, '"20mbit" or "500kbit"')
    match = _RATE.fullmatch(text(value))
    if match and match[3] and not _BITS.fullmatch(match[3]):
        if match[3].lower().startswith(("b", "ib")):
            raise Invalid(f'{quote(value)} could mean bytes or bits; give bits a second, as in "20mbit"')
        match = None
    if not match:
        raise Invalid(f'{quote(value)} is not a rate; write it like "20mbit", "1.5gbit" or "500kbit"')
    bits = float(round(float(match[1]) * RATE_PREFIXES[match[2].lower()]))
    if not MIN_RATE <= bits <= MAX_RATE:
        raise Invalid(f'{quote(value)} is not from "10kbit" to "1000gbit"; for no ceiling, leave it out')
    return bits


def data_size(value: object) -> int:
    """In bytes. Nobody buys data by the bit, so a small b means bytes too."""
    _refuse_bare_number(value, '"20GB" or "500MB"')
    match = _SIZE.fullmatch(text(value).lower())
    if not match or match[4].startswith("bit") or (match[3] and not match[2]):
        raise Invalid(f'{quote(value)} is not an amount of bytes; write it like "20GB", "1.5GiB" or "500MB"')
    power = SIZE_PREFIXES.index(match[2]) + 1 if match[2] else 0
    size: int = round(float(match[1]) * (1024 if match[3] else 1000) ** power)
    if not MIN_SIZE <= size <= MAX_SIZE:
        raise Invalid(f'{quote(value)} is not from "1kB" to "1000TB"; for no limit, leave it out')
    return size


def rekey_interval(value: object) -> float:
    """In seconds."""
    _refuse_bare_number(value, '"90s", "2m" or "1h"')
    written = text(value).lower()
    parts = _DURATION_PART.findall(written[:MAX_NAME_LENGTH])
    if (
        not parts
        or _DURATION_PART.sub("", written, len(parts))
        or any(u not in _SECONDS_IN for _, u in parts)
    ):
        raise Invalid(f'{quote(value)} is not a duration; write it like "90s", "2m" or "1h"')
    seconds = round(sum(float(number) * _SECONDS_IN[unit] for number, unit in parts), 3)
    if not MIN_REKEY_SECONDS <= seconds <= MAX_REKEY_SECONDS:
        raise Invalid(f'must be from "1s" to "24h", not {quote(value)}')
    return seconds


def _refuse_bare_number(value: object, examples: str) -> None:
    if type(value) in (int, float) or re.fullmatch(_NUMBER, word(value)):
        raise Invalid(f"{quote(value)} has no unit, and so is ambiguous; write it like {examples}")
