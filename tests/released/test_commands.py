"""The released commands, flags and files still exist, and mean the same."""

import re
import subprocess
import tomllib

import pytest

from smated.cli.main import main

COMMANDS = ["init", "keygen", "check", "run", "status", "doctor", "demo"]
EXAMPLES = ["site", "hub", "all-traffic-site", "all-traffic-hub", "dsl-lte-starlink"]


@pytest.fixture
def old(released):
    return lambda *words: subprocess.check_output([*released, *map(str, words)], text=True)


@pytest.fixture
def new(capsys):
    def run(*words):
        try:
            status = main([*map(str, words)])
        except SystemExit as exit:  # argparse's, after --help
            status = exit.code
        assert status == 0
        return capsys.readouterr().out

    return run


def flags(page):
    """Those that the usage line names, each with whether it takes a value."""
    usage = " ".join(page.partition("\n\n")[0].split())
    return {(flag, bool(value)) for flag, value in re.findall(r"(--?[a-z][a-z-]*)( [A-Z{])?", usage)}


def values(node, at=""):
    """Every value of a TOML document, by its full name."""
    if isinstance(node, list) and node and isinstance(node[0], dict):
        node = dict(enumerate(node))
    if not isinstance(node, dict):
        return {at: node}
    return {name: value for key in node for name, value in values(node[key], f"{at}/{key}").items()}


def assert_same_meaning(file, old, new):
    before, after = (values(tomllib.loads(run("check", file))) for run in (old, new))
    assert "/tunnel/device" in before
    assert {name: after.get(name) for name in before} == before


def test_the_released_commands_are_these(old):
    assert re.findall(r"^    (\w+)  ", old("--help"), re.MULTILINE) == COMMANDS


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=["smated", *COMMANDS])
def test_no_flag_is_gone(command, old, new):
    before = flags(old(*command, "--help"))
    assert ("-h", False) in before
    assert before <= flags(new(*command, "--help"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_released_examples_mean_the_same(name, released_tree, tmp_path, old, new):
    text = (released_tree / "config" / f"{name}.toml").read_text()
    file, key = tmp_path / f"{name}.toml", tmp_path / "tunnel.key"
    file.write_text(re.sub(r'key_file = ".*?"', f'key_file = "{key}"', text))
    key.touch(0o600)
    key.write_text(old("keygen"))
    assert_same_meaning(file, old, new)


def test_files_from_the_released_init_mean_the_same(tmp_path, old, new):
    networks = ["--site-network", "192.168.50.0/24", "--all-traffic"]
    old(
        "init",
        "--hub",
        "192.0.2.1",
        "--uplink",
        "lo",
        *networks,
        "--protect",
        "auto",
        "--directory",
        tmp_path,
    )
    for end in ("site", "hub"):
        assert_same_meaning(tmp_path / f"{end}.toml", old, new)
