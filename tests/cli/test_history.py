"""`smated events` and `smated report`, on a history that no daemon holds."""

import json
import subprocess
import time

import pytest

from smated.cli import recall
from smated.cli.main import main
from smated.history import store
from smated.history.events import Event
from smated.history.spans import DAY, HOUR, Span
from smated.lab.daemons import SMATED

NOW = time.time()


def write(folder, events=(), spans=()):
    folder.mkdir(exist_ok=True)
    store.write(folder / store.FILE_NAME, events, spans, 1 << 24)


def event(age, kind, device="smate0", **fields):
    return Event(time=NOW - age, event=kind, device=device, **fields)


def span(age, path, state, seconds, site="", **counts):
    return Span(NOW - age, site, path, state, NOW - age + seconds, seconds, **counts)


@pytest.fixture
def file(tmp_path):
    """Its key is missing, and that does not matter."""
    file = tmp_path / "site.toml"
    file.write_text('[tunnel]\nkey_file = "gone"\n[monitor]\nstate_dir = "state"\nsocket = "none.sock"\n')
    hours = [
        span(HOUR * age, path, "watched", HOUR, bytes=10**6 * bool(path))
        for age in range(1, 49)
        for path in ("", "dsl", "lte")
    ]
    outages = [
        span(30 * HOUR, "lte", "down", 3000, count=13, repaired=9),
        span(HOUR, "dsl", "down", 120, count=1),
    ]
    events = [
        event(8 * DAY, "start"),
        event(HOUR, "path_down", path="dsl\x1b[2J", reason="no answer from the hub"),
        event(HOUR - 120, "path_up", path="dsl", outage_seconds=120, outages=1, repaired=1200, lost=0),
    ]
    write(tmp_path / "state", events, hours + outages)
    return file


@pytest.fixture
def printed(capsys):
    def run(*words, status=0):
        assert main(list(map(str, words))) == status
        return capsys.readouterr()[bool(status)]

    return run


def test_events_are_sentences_or_lines_of_json(file, printed):
    assert [line[21:] for line in printed("events", file).splitlines()] == [
        "dsl\\x1b[2J is down: no answer from the hub",
        "dsl is up after 2 minutes; 1,200 packets repaired, 0 lost",
    ]
    lines = list(map(json.loads, printed("events", file, "--json", "--since", "2w").splitlines()))
    assert lines[0] == {
        "time": NOW - 8 * DAY,
        "event": "start",
        "device": "smate0",
        "text": "the daemon started",
    }
    assert (lines[2]["outage_seconds"], lines[2]["lost"]) == (120, 0)


@pytest.mark.parametrize(
    ("since", "count"), [("10m", 0), ("1.5 H", 2), ("9d", 3), ("2020-01-01", 3), ("999999999y", 3)]
)
def test_since(file, printed, since, count):
    assert len(printed("events", file, "--since", since).splitlines()) == count


@pytest.mark.parametrize("since", ["7", "-1d", "yesterday", "2026-13-01"])
def test_a_wrong_since_is_explained(file, capsys, since):
    with pytest.raises(SystemExit):
        main(["report", str(file), f"--since={since}"])
    assert "write it like 12h" in capsys.readouterr().err


def test_the_report_says_what_the_outages_cost(file, printed):
    assert printed("report", file).startswith(
        "smate0: 14 link outages, 52 minutes in all; none cost a packet\n"
    )
    write(file.with_name("state"), spans=[span(600, "lte", "down", 60, count=1, costly=1, lost=4)])
    assert "15 link outages, 53 minutes in all; 1 cost packets" in printed("report", file)


def test_the_report_covers_only_its_period(file, printed):
    dsl, lte = json.loads(printed("report", file, "--json", "--since", recall.local_time(NOW - 10.5 * HOUR)))[
        "paths"
    ]
    assert (dsl["name"], dsl["outages"], lte["outages"], lte["availability"]) == ("dsl", 1, 0, 1)
    assert dsl["availability"] == pytest.approx(1 - 120 / (10.5 * HOUR))
    assert dsl["bytes"] == pytest.approx(10.5e6, rel=1e-3)


def test_without_a_file_every_history_is_read_and_a_site_can_be_chosen(tmp_path, printed, monkeypatch):
    for place in ("STATE_DIRECTORY", "RUNTIME_DIRECTORY", "UNIT_DIRECTORY"):
        monkeypatch.setattr(recall, place, tmp_path)
    assert "there is no history" in printed("events", status=1)
    write(tmp_path / "smate0", [event(20, "start")], [span(20, "dsl", "watched", 20)])
    events = [event(age, "tunnel_up", "@hub", site=site) for age, site in ((30, "shop"), (10, "van"))]
    write(tmp_path / "@hub", events, [span(30, "dsl", "watched", 30, site) for site in ("shop", "van")])
    assert [line[21:] for line in printed("events").splitlines()] == [
        "@hub: site shop: the tunnel is up",
        "smate0: the daemon started",
        "@hub: site van: the tunnel is up",
    ]
    paths = json.loads(printed("report", "--json"))["paths"]
    assert [(each["device"], each.get("site")) for each in paths] == [
        ("@hub", "shop"),
        ("@hub", "van"),
        ("smate0", None),
    ]
    assert "shop" not in printed("events", "--site", "van") + printed("report", "--site", "van")
    assert 'nothing on a site named "vna"' in printed("report", "--site", "vna", status=1)


def test_a_corrupt_history_is_named_and_left_alone(file, printed):
    history = file.with_name("state") / store.FILE_NAME
    history.write_bytes(b"rubbish" * 1000)
    assert "is corrupt" in printed("report", file, status=1)
    assert history.read_bytes() == b"rubbish" * 1000


def test_follow_prints_each_event_once_also_from_a_new_file(file):
    def follow():
        return json.loads(process.stdout.readline())["event"]

    with subprocess.Popen([*SMATED, "events", file, "--json", "--follow"], stdout=subprocess.PIPE) as process:
        try:
            assert [follow(), follow()] == ["path_down", "path_up"]
            write(file.with_name("state"), [event(0, "stop")])
            assert follow() == "stop"
            (file.with_name("state") / store.FILE_NAME).unlink()
            write(file.with_name("state"), [event(0, "start")])
            assert follow() == "start"
        finally:
            process.terminate()
