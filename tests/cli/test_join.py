"""From `add-site --invite` to `join`, by way of what mail programs and terminals do to a line."""

import io
import os
import pty
import quopri
import select
import stat
import subprocess
import textwrap
from dataclasses import replace
from ipaddress import ip_interface, ip_network

import pytest

from smated.cli.invitation import Invitation, read_invitation
from smated.cli.main import main
from smated.config import load
from smated.config.faults import Invalid
from smated.config.model import Endpoint
from smated.lab.daemons import SMATED

INVITATION = Invitation(
    name="shop",
    key="c21hdGVkIHRlc3RzIHVzZSB0aGlzIGtleSBvbmx5ISE=",
    remote=Endpoint("hub.example.net", 7447),
    remote_tcp=Endpoint("2001:db8::1", 443),
    address=ip_interface("10.99.1.1/30"),
    routes=(ip_network("0.0.0.0/0"),),
    networks=(ip_network("192.168.50.0/24"), ip_network("fd50::/64")),
    uplinks=("wan1", "wan2"),
    mtu=1400,
    protect=0,
)
LINE = INVITATION.line()
LAN = "--all-traffic --site-network 192.168.50.0/24"


def wrapped(width, indent=""):
    return "".join(f"{indent}{LINE[start : start + width]}\r\n" for start in range(0, len(LINE), width))


@pytest.fixture
def invite(tmp_path, capsys):
    def run(words=LAN):
        hub = ["--file", str(tmp_path / "hub.toml"), "--hub", "192.0.2.1"]
        assert main(["add-site", "shop", "--invite", *hub, *words.split()]) == 0
        return capsys.readouterr().out

    return run


@pytest.fixture
def join(tmp_path, monkeypatch):
    def run(text, *words, host=None):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        words = ["join", "--directory", str(tmp_path / "site"), *words]
        return host.call(main, words) if host else main(words)

    return run


@pytest.mark.parametrize(
    "text",
    [
        LINE,
        LINE.lower(),
        wrapped(7),
        wrapped(72, "> > "),
        f"Here is your smated invitation 1 of 2:\n\n  `{LINE}`\N{NO-BREAK SPACE}\n\n-- \nSent from my phone",
        f"{LINE[:90]}\nSorry, again:\n{LINE}\n> {LINE}",
        quopri.encodestring(f"{LINE} \n".encode()).decode(),
        LINE.replace("-", "\N{EN DASH}\N{ZERO WIDTH SPACE}"),
    ],
)
def test_a_line_survives_a_mail(text):
    assert read_invitation(text) == INVITATION


def test_a_line_that_was_cut_or_changed_anywhere_is_never_misread():
    refusals = []
    for place in range(len(LINE)):
        start, rest = LINE[:place], LINE[place + 1 :]
        for text in (start, start + "\nBest regards", start + rest, f"{start}Q{rest}"):
            try:
                assert read_invitation(text) == INVITATION  # only its padding or a hyphen was hit
            except Invalid as error:
                refusals.append(str(error))
    assert len(refusals) > 3.5 * len(LINE)
    assert not any(LINE[30:40] in each for each in refusals)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no invitation"),
        (LINE[:-20], "was cut short"),
        (LINE.replace("-1-", "-2-"), "upgrade smated"),
        (f"{LINE}\n{replace(INVITATION, name='depot').line()}", "several invitations (depot, shop)"),
        (replace(INVITATION, name="../shop").line(), "did not write"),
    ],
)
def test_a_refusal_names_the_cause_and_writes_nothing(join, tmp_path, capsys, text, cause):
    assert join(text) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_it_is_not_taken_as_an_argument(join, capsys):
    assert join("", LINE) == 2
    said = capsys.readouterr().err
    assert "standard input" in said and LINE[30:40] not in said


def test_an_invitation_needs_the_hubs_address(tmp_path, capsys):
    assert main(["add-site", "shop", "--invite", "--file", str(tmp_path / "hub.toml")]) == 1
    assert "--hub" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.root
def test_the_site_matches_the_hub_and_has_one_command_left(invite, join, router, tmp_path, capsys):
    [line] = invite(f"{LAN} --nat").splitlines()
    assert sorted(file.name for file in tmp_path.iterdir()) == ["hub.toml", "shop.key"]
    assert join(line, host=router) == 0
    site, [hub] = load(tmp_path / "site/shop.toml"), load(tmp_path / "hub.toml").sites
    assert (site.keys, site.addresses[0].network) == (hub.keys, hub.addresses[0].network)
    assert ([path.interface for path in site.paths], site.policy.protect, hub.nat) == (
        ["dsl", "lte"],
        "auto",
        True,
    )
    assert stat.S_IMODE(site.key_file.stat().st_mode) == 0o600
    printed = capsys.readouterr()
    assert printed.out.split("Next, run:\n")[1].count("\n") == 1 and printed.out.endswith("smated@shop\n")
    assert printed.err == ""


@pytest.mark.parametrize("name", ["shop.toml", "shop.key"])
def test_it_never_overwrites(join, tmp_path, name):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / name).write_text("precious")
    assert join(LINE) == 1
    assert [file.read_text() for file in (tmp_path / "site").iterdir()] == ["precious"]


@pytest.mark.root
@pytest.mark.parametrize(
    ("words", "warning"),
    [
        ("--all-traffic", 'add "192.168.50.0/24" to routes'),
        ("--site-network 192.168.5.0/24", "sends 192.168.5.0/24 here, but this router has no such network"),
        (
            "--hub-network 192.168.50.0/24",
            "is to be behind the hub, but this host has 192.168.50.0/24 on lan0",
        ),
        ("--subnet 10.1.1.8/30", "this host has 10.1.1.0/24 on dsl"),
    ],
)
def test_the_invitations_networks_are_checked_against_the_routers(
    invite, join, router, capsys, words, warning
):
    assert join(invite(words), host=router) == 0
    assert warning in capsys.readouterr().err


def test_a_paste_ends_by_itself_and_leaves_nothing_for_the_shell(tmp_path):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, ("\n\n".join(textwrap.wrap(LINE)) + "\n-- \nreboot\n").encode())
    subprocess.run([*SMATED, "join"], stdin=terminal, cwd=tmp_path, check=True, timeout=60)
    assert load(tmp_path / "shop.toml").mtu == 1400
    assert not select.select([terminal], [], [], 0)[0]
    for each in (keyboard, terminal):
        os.close(each)
