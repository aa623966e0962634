"""What `status` says of each situation."""

import sys
from dataclasses import replace

import pytest

from smated.cli.overview import overview
from smated.cli.terminal import clip, columns
from smated.cli.trends import Trends
from tests.monitor.samples import CLASS, PATH, SNAPSHOT, status_of

CONTENT = replace(CLASS, protect_wanted=1, shedding=False)


def status(path=PATH, traffic=CONTENT, **changes):
    return status_of(replace(SNAPSHOT, paths=(path,), classes=(traffic,), **changes))


def shown(**changes):
    return " ".join(" ".join(overview(status(**changes))).split())


def test_the_bound_stands_beside_the_sum():
    assert "140 Mbit/s in sum; 40 Mbit/s can be protected (the sum less the fastest path)" in shown()


def test_rows():
    assert "dsl up 24 ms 3.0 ms 1.5% 100 Mbit/s 1492 5.1 MB 1 MB 192.0.2.1:7447" in shown()
    assert "default 1 1.45 21 23 25 26 27" in shown()
    assert "30 replay" in shown() and "stale" not in shown()


@pytest.mark.parametrize(
    ("changes", "verdict", "row"),
    [
        ({}, "protected against 1 path failure", "1 1.45"),
        ({"protect_in_force": 0}, "protection below target", "0 of 1: too few healthy paths"),
        ({"protect_in_force": 0, "shedding": True}, "below target", "0 of 1: no room for parity"),
        ({"automatic": True, "shedding": True}, "light flows protected", "1 (auto): heavy flows get less"),
        ({"protect_in_force": 0, "protect_wanted": 0}, "unprotected", "0 1.45"),
    ],
)
def test_protection(changes, verdict, row):
    traffic = replace(CONTENT, **changes)
    assert verdict in overview(status(traffic=traffic))[0]
    assert f"default {row}" in shown(traffic=traffic)


def test_a_path_that_is_down_shows_no_stale_measures():
    text = shown(path=replace(PATH, state="down", role="backup", metered=True), up=False)
    assert text.startswith("smate0 (site): down")
    assert "dsl down (backup, metered) - - - - - 5.1 MB" in text


def test_a_failed_path_is_named_with_its_reason():
    reason = "collapsed to 300 kbit/s; not counted for protection"
    text = shown(path=replace(PATH, verdict="collapsed", reason=reason))
    assert "dsl collapsed 24 ms" in text and f"dsl: {reason}" in text


def test_a_shared_key_is_shown():
    assert "two sites have this key" in shown(key_conflict=True)
    assert "two sites" not in shown()


def test_names_stay_plain_text():
    lines = overview(status(path=replace(PATH, name="a\x1b[2J\nb")))
    assert all(line.isprintable() for line in lines)


def test_a_long_line_is_cut_visibly_and_its_colour_still_ends():
    assert clip("a \x1b[31m東京都\x1b[0m", 6) == "a \x1b[31m東\x1b[0m>"
    assert clip("\x1b[31mdown\x1b[0m", 4) == "\x1b[31mdown\x1b[0m"


def test_wide_characters_keep_columns_straight():
    assert columns(["N", "X"], [["東京", "1"], ["ab", "2"]], ["N"]) == ["N     X", "東京  1", "ab    2"]


@pytest.mark.parametrize(
    ("terminal", "environment", "coloured"),
    [(True, {}, True), (False, {}, False), (True, {"NO_COLOR": "1"}, False), (True, {"TERM": "dumb"}, False)],
)
def test_colour_only_where_it_is_welcome(capsys, monkeypatch, terminal, environment, coloured):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: terminal)
    for name, value in {"NO_COLOR": "", "TERM": "xterm", **environment}.items():
        monkeypatch.setenv(name, value)
    assert ("\x1b" in shown()) == coloured


def test_sparklines_show_rates_and_start_afresh_after_a_restart():
    trends = Trends()
    for second, sent in enumerate([0, 0, 125_000, 1_000_000]):
        trends.add(status(path=replace(PATH, bytes_sent=sent)), second)
    assert trends.lines()[-1].split() == ["dsl", "▁▂█", "7", "Mbit/s", "▁▁▁", "0", "bit/s", "███", "24", "ms"]
    trends.add(replace(status(), pid=0), 4)
    assert trends.lines() == []


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {},
            "17.1 GB of 20 GB used (85%); it renews on 2026-06-01, and at this pace runs out on 2026-05-24",
        ),
        ({"allowance_runs_out": None}, "at this pace lasts"),
        ({"allowance_used": PATH.allowance}, "(100%); it is spent until it renews on 2026-06-01"),
    ],
)
def test_an_allowance(changes, words):
    assert words in shown(path=replace(PATH, **changes))
    assert "renews" not in shown(path=replace(PATH, allowance=None))
