"""Numbers as people read them."""


def scaled(value: float, unit: str) -> str:
    """To three figures, with a decimal prefix."""
    prefixes = ["", "k", "M", "G", "T", "P"]
    while value >= 999.5 and len(prefixes) > 1:
        value /= 1000
        del prefixes[0]
    return f"{value:.3g} {prefixes[0]}{unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    """In the largest unit of which there are at least two."""
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * length:
            return f"{round(seconds / length, 1 if seconds < 10 * length else 0):g} {unit}s"
    return f"{round(seconds, 1 if seconds < 10 else 0):g} s"
