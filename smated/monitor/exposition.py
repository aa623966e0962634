"""Prometheus's text format, filled into forms.

prometheus-client takes two seconds over the 150,000 samples of a large hub, nearly all of it to check and
quote the same labels again. So it writes each metric once, with blanks for names and values.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache

from prometheus_client import generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

Labels = dict[str, str]  # as `quoted` gives them
Reading = float | Mapping[str, float] | None  # one sample; one for each word of a further label; or none

_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})


def quoted(labels: Mapping[str, str]) -> Labels:
    return {label: text.translate(_ESCAPES) for label, text in labels.items()}


@cache
def heading(name: str, text: str, kind: str) -> bytes:
    return generate_latest(_Only(Metric(name.removesuffix("_total"), text, kind)))


def samples(name: str, labels: Labels, reading: Reading, word_label: str = "") -> str:
    if reading is None:
        return ""
    if isinstance(reading, float | int):
        return _form(name, tuple(labels)).format(floatToGoString(reading), **labels)  # type: ignore[no-untyped-call]
    form = _form(name, tuple(labels), word_label, tuple(reading))
    return form.format(*map(floatToGoString, reading.values()), **labels)


@cache  # its arguments are all fixed words
def _form(name: str, labels: tuple[str, ...], word_label: str = "", words: tuple[str, ...] = ("",)) -> str:
    """For `str.format`, which takes the values in order and the labels by name."""
    metric, blanks = Metric(name, "", "gauge"), {label: f"<{label}>" for label in labels}
    for word in words:
        metric.add_sample(name, blanks | {word_label: word} if word_label else blanks, 0)
    lines = generate_latest(_Only(metric)).decode().splitlines()
    form = "".join(f"{line.removesuffix('0.0')}<>\n" for line in lines if not line.startswith("#"))
    return form.translate(str.maketrans({"{": "{{", "}": "}}", "<": "{", ">": "}"}))


@dataclass
class _Only(Collector):
    metric: Metric

    def collect(self) -> Iterable[Metric]:
        return [self.metric]
