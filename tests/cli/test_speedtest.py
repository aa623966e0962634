"""What `speedtest` makes of its measurements, and the command against real daemons."""

import json
import sys
from dataclasses import replace

import pytest

from smated.cli import speedtest
from smated.cli.control import ask
from smated.cli.main import main
from smated.cli.speedtest.results import Results
from smated.cli.speedtest.summary import summary
from smated.core.speedtest import Answer, Measured, Request
from smated.lab import Daemons, Network
from tests.monitor.samples import PATH, SNAPSHOT, status_of


def results_of(mbits, together=None, has_downloads=True, capped=False):
    """Each link's upload is a quarter of its download."""
    names = [f"wan{number}" for number in range(len(mbits))]
    before = status_of(replace(SNAPSHOT, paths=tuple(replace(PATH, name=name) for name in names)))
    results = Results(before, {})
    idle = {name: Measured(0, 0.02, False) for name in names}
    results.add(Request(names, "idle", 1), Answer(idle, has_downloads))
    for direction, scale in [("download", 1e6)] * has_downloads + [("upload", 0.25e6)]:
        alone = {name: Measured(mbit * scale, 0.03, capped) for name, mbit in zip(names, mbits, strict=True)}
        for name in names:
            results.add(Request([name], direction, 1), Answer({name: alone[name]}))
        if together:
            each = Measured(together * scale / len(names), 0.03, False)
            results.add(Request(names, direction, 1), Answer(dict.fromkeys(names, each)))
    used = (replace(path, bytes_received=path.bytes_received + 7_000_000) for path in before.paths)
    results.count_data(replace(before, paths=tuple(used)))
    return results


def said(*arguments, **options):
    return " ".join(" ".join(summary(results_of(*arguments, **options))).split())


def test_it_shows_each_link_the_sum_and_what_can_be_protected():
    text = said([100, 20, 20], together=136)
    assert "wan0 100 Mbit/s 25 Mbit/s 20 ms 30 ms 30 ms 7 MB" in text
    assert "sum 140 Mbit/s 35 Mbit/s together 136 Mbit/s 34 Mbit/s protected 40 Mbit/s 10 Mbit/s" in text
    assert "used 21 MB" in text and "share a link" not in text and "may carry more" not in text


@pytest.mark.parametrize(
    ("mbits", "protect"), [([50], 0), ([100, 20, 20], "auto"), ([30, 20, 20], 1), ([20] * 5, 2)]
)
def test_it_suggests_the_most_protection_that_leaves_half(mbits, protect):
    assert results_of(mbits).document()["suggested_protect"] == protect
    assert f"protect = {json.dumps(protect)} suits" in said(mbits)


def test_it_says_what_limited_the_test():
    assert "they share a link" in said([20, 20], together=21)
    assert "wan0 reached the upload that its [[path]] states" in said([20], capped=True)
    text = said([20], has_downloads=False)
    assert "wan0 - 5 Mbit/s" in text and "Upgrade the hub" in text


def test_a_link_that_went_down_is_named_and_nothing_is_suggested():
    results = results_of([20, 20])
    results.add(Request(["wan0", "wan1"], "upload", 1), Answer({"wan1": Measured(5e6, 0.03, False)}))
    assert (results.failed, results.suggestion) == (["wan0"], None)


@pytest.mark.root
def test_real_daemons(monkeypatch, capsys):
    """Rates are tested in virtual time. A stated one keeps this load light."""
    monkeypatch.setattr(speedtest, "STEP_SECONDS", (1.0, 1.0))
    with Network({"dsl": None, "lte": None}) as network:
        daemons = Daemons(network)
        for path in daemons.site.config["path"]:
            path |= {"upload": "1Mbit", "download": "2Mbit", "metered": path["name"] == "lte"}
        with daemons:
            site = str(daemons.site.file)
            assert main(["speedtest", site, "--json"]) == 0
            found = json.loads(capsys.readouterr().out)
            (dsl,) = found["paths"]
            assert dsl["name"] == "dsl" and 1e5 < dsl["upload"] < 1.5e6 and 1e5 < dsl["download"] < 3e6
            assert found["skipped"][0]["name"] == "lte" and found["bytes"] == dsl["bytes"] > 50_000

            monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
            monkeypatch.setenv("TERM", "xterm")
            assert main(["speedtest", site, "--path", "lte"]) == 0
            table, bar = capsys.readouterr()
            assert table.splitlines()[1].startswith("lte ") and "dsl" not in table and "%  lte, upload" in bar

            assert main(["speedtest", site, "--path", "ltee"]) == 1
            assert main(["speedtest", str(daemons.hub.file)]) == 1
            errors = capsys.readouterr().err
            assert 'did you mean "lte"' in errors and "run the test at the site" in errors
            assert b"cannot read the request" in ask(daemons.site.socket, "speedtest {")
