"""The released commands, flags and files still exist, and mean the same."""

import re
import subprocess
import tomllib

import pytest

from smated.cli.main import main
from smated.lab.daemons import write_key
from tests.conftest import FIRST_RELEASE, LAST_RELEASE

RELEASED_COMMANDS = {
    FIRST_RELEASE: ["init", "keygen", "check", "run", "status", "doctor", "demo"],
    LAST_RELEASE: ["init", "add-site", "keygen", "check", "run", "status", "doctor", "demo"],
}
only_last = pytest.mark.parametrize("release", [LAST_RELEASE], indirect=True)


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
    assert {"/tunnel/device", "/site/0/device"} & before.keys()
    assert {name: after.get(name) for name in before} == before


def test_no_command_or_flag_is_gone(release, old, new):
    commands = re.findall(r"^    ([\w-]+)  ", old("--help"), re.MULTILINE)
    assert commands == RELEASED_COMMANDS[release]
    for words in (["--help"], *([name, "--help"] for name in commands)):
        before = flags(old(*words))
        assert ("-h", False) in before
        assert before <= flags(new(*words)), words


def test_the_released_examples_mean_the_same(release, tree_of, tmp_path, old, new):
    examples = sorted((tree_of(release) / "config").glob("*.toml"))
    assert len(examples) >= 5
    (tmp_path / "tunnel.key").touch(0o600)
    (tmp_path / "tunnel.key").write_text(old("keygen"))
    for name in ("shop", "depot"):
        write_key(tmp_path / f"{name}.key")
    for example in examples:
        file = tmp_path / example.name
        file.write_text(re.sub(r'key_file = ".*?([^/"]+)"', r'key_file = "\1"', example.read_text()))
        assert_same_meaning(file, old, new)


@only_last
def test_files_from_the_released_add_site_mean_the_same_and_take_more_sites(tmp_path, old, new):
    hub = tmp_path / "hub.toml"
    old("init", "--hub", "192.0.2.1", "--uplink", "lo", "--directory", tmp_path)
    old("add-site", "shop", "--file", hub, "--hub", "192.0.2.1", "--first-site", "office")
    for file in (hub, tmp_path / "shop.toml"):
        assert_same_meaning(file, old, new)
    new("add-site", "depot", "--file", hub, "--hub", "192.0.2.1")
    assert [site["name"] for site in tomllib.loads(new("check", hub))["site"]] == ["office", "shop", "depot"]


@pytest.mark.parametrize(
    "text", ["[tunnel", '[tunnel]\nlisten = ["0.0.0.0:7447"]\nkey_file = "absent.key"'], ids=["syntax", "key"]
)
def test_a_wrong_file_gives_the_same_exit_status(text, released, tmp_path):
    file = tmp_path / "hub.toml"
    file.write_text(text)
    before = subprocess.run([*released, "check", file], capture_output=True).returncode
    assert main(["check", str(file)]) == before != 0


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
