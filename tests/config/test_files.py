"""Whole files, as editors save them and as accidents leave them."""

import os
import re
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from smated.config import ConfigError, control_socket_of, load
from smated.config.render import effective
from smated.config.table import KEYS
from smated.core.settings import Policy

CHECKOUT = Path(__file__).parents[2]
EXAMPLES = sorted(CHECKOUT.glob("config/*.toml"))
FULL = (CHECKOUT / "config/dsl-lte-starlink.toml").read_text()
HUB = (CHECKOUT / "config/hub.toml").read_text()
MANY = (CHECKOUT / "config/many-sites-hub.toml").read_text()

SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "Notepad's Unicode": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "unmarked UTF-16": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "indented and padded": lambda text: text.replace("\n", " \t\n  ").encode(),
    "a comment in a code page": lambda text: f"# Büro\n{text}".encode("cp1252"),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_file_and_key_mean_the_same_however_they_are_saved(files, save):
    clean = files.load(FULL)
    files.key_file.write_bytes(save(files.key + "\n"))
    assert files.load(save(FULL)) == clean


def test_letter_case_of_keys_and_keywords_is_free(files):
    shouted = re.sub(r'(?m)^\w+|^\[.*|"auto"|"working"|"udp"|false', lambda word: word[0].upper(), FULL)
    assert "METERED = FALSE" in shouted
    assert files.load(shouted.replace("[[PATH]]", "[[Path]]", 1)) == files.load(FULL)


def test_a_lone_value_is_a_list_of_one(files):
    assert files.load(re.sub(r'= \[("[^"]*")\]', r"= \1", FULL)) == files.load(FULL)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda file: file.name)
def test_examples_are_clean_and_their_effective_form_loads_to_itself(files, example):
    config = files.load(example.read_text())
    assert not config.warnings
    again = files.load(effective(config))
    assert effective(again) == effective(config)
    assert (again.paths, again.routes, again.listen) == (config.paths, config.routes, config.listen)


def test_every_key_is_in_an_example_and_in_the_reference():
    examples, reference = FULL + HUB + MANY, (CHECKOUT / "docs/reference.md").read_text()
    for key in {key for table, keys in KEYS.items() if table for key in keys}:
        assert f"\n{key} = " in examples
        assert f"| `{key}` |" in reference


def test_a_hub_has_a_policy_only_if_it_states_one(files):
    assert files.load(HUB).policy is None
    assert files.load(HUB + "protect = 0").policy == Policy(protect=0)
    assert files.load(HUB + 'balance = "flow"').policy == Policy(balance="flow")


def test_ends_change_with_the_uplink_and_not_with_its_rate(files):
    def ends(line):
        return files.load(path=line).paths[0].settings.ends

    assert ends("") == ends('upload = "1M"')
    assert len(set(map(ends, ["", 'interface = "wan2"', 'source = "192.0.2.1"', 'remote = "hub:1"']))) == 4


def test_a_path_without_a_udp_remote_is_tcp_only(files):
    config = files.load(files.site().replace("remote =", "remote_tcp ="))
    assert config.paths[0].tcp_only
    assert files.load(effective(config)).paths == config.paths
    assert config.paths[0].settings.ends != files.load().paths[0].settings.ends


def test_a_hub_takes_the_names_of_paths_on_trust(files):
    assert files.load(HUB + '[[class]]\nname = "a"\npaths = "lte"').policy.classes[0].paths == ("lte",)


def test_tcp_cannot_share_the_port_of_the_metrics(files):
    both = (
        HUB.replace("listen_tcp = []", 'listen_tcp = "0.0.0.0:443"') + '[monitor]\nmetrics = "localhost:443"'
    )
    assert "taken by monitor.metrics" in files.refusal(both)


def test_all_faults_are_reported_together(files):
    files.key_file.unlink()
    faults = files.refusal(tunnel="mtu = 1\nprotcet = 1", path="upload = 20", traffic='dscp = ["x", 99]')
    places = [fault.split(": ")[1] for fault in faults.splitlines()]
    assert places == ["tunnel", "tunnel.key_file", "tunnel.mtu", "path[1].upload", *["class[1].dscp"] * 2]


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("protect = 2", "protcet = 2", 'did you mean "protect"?'),
        ("key_file", "key-file", 'did you mean "key_file"?'),
        ("[[path]]", "[[paths]]", 'did you mean "path"?'),
        ("metered = false", "mtu = 1400", "belongs under [tunnel]"),
        ("mtu = 1500", "mtu = 1500\nMTU = 1400", "given twice"),
        ("mtu = 1500", "mtu = 1500\nmtu = 1400", "each key once"),
        ('"lte"', '"dsl"', "its own name"),
        ('"phones"', '"voice"', "its own name"),
        ('interface = "ppp0"', "", "name the uplink"),
        ('"dsl"', "dsl", "put text in quotes"),
        ('"dsl"', "\u201cdsl\u201d", "curly quotes"),
        ("[[path]]", "[path]", "double brackets"),
        ("[tunnel]", "```toml\n[tunnel]", "code fence"),
        ("[tunnel]", "[[tunnel]]", "must be one table"),
    ],
)
def test_slips_get_advice(files, old, new, advice):
    assert advice in files.refusal(FULL.replace(old, new))


def test_a_name_in_a_code_page_is_not_guessed_at(files):
    assert "save the file as UTF-8" in files.refusal(FULL.replace('"dsl"', '"Büro"').encode("cp1252"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no [tunnel] table"),
        (HUB + "#" * (1 << 20), "larger than 1 MiB"),
        (HUB + "[[path]]\n" * 17, "at most 16"),
        (HUB + "[[class]]\n" * 65, "at most 64"),
        ("a = " + "[" * 100_000, "nests too deeply"),
        ("a = " + "1" * 100_000, "endless number"),
        ("a." * 400_000 + "a = 1", "too many dots"),
        (b"\x7fELF\x02\x01\x01\0\0", "not text"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_what_is_no_configuration_is_refused_in_one_line(files, content, cause):
    (fault,) = files.refusal(content).splitlines()
    assert cause in fault


def test_the_limits_themselves_are_allowed(files):
    paths = "".join(f'[[path]]\nname = "{n}"\nremote = "hub:1"\ninterface = "w{n}"\n' for n in range(15))
    classes = "".join(f'[[class]]\nname = "{n}"\ndscp = {n}\n' for n in range(63))
    config = files.load(files.site() + paths + classes)
    assert (len(config.paths), len(config.policy.classes)) == (16, 64)


def test_a_flood_of_faults_is_cut_short(files):
    assert len(files.refusal(HUB + "".join(f"x{n} = 1\n" for n in range(1000))).splitlines()) == 51


@pytest.mark.parametrize("make", [os.mkfifo, os.mkdir])
def test_only_a_regular_file_is_read(files, make):
    make(files.file)
    with pytest.raises(ConfigError, match="not a regular file"):
        load(files.file)


@pytest.mark.parametrize("escape", [r"\u001b[2J", r"\n", r"\u202e", r"\u0000", r"\u009b"])
def test_control_characters_are_refused_and_shown_as_text(files, escape):
    for fault in (files.refusal(path=f'name = "a{escape}b"'), files.refusal(path=f'"a{escape}b" = 1')):
        assert fault.isprintable()


@pytest.mark.parametrize(
    ("extra", "warning"),
    [
        ({"tunnel": "protect = 1"}, "needs 2 paths"),
        ({"traffic": '[[class]]\nname = "later"\ndscp = 1'}, "matches every packet"),
        ({"path": '[[path]]\nname = "b"\nremote = "hub.example.net:7447"\ninterface = "wan1"'}, "same ends"),
    ],
)
def test_what_is_legal_but_unwise_draws_a_warning(files, extra, warning):
    (given_warning,) = files.load(**extra).warnings
    assert warning in given_warning


def test_relative_names_follow_the_file(files, tmp_path_factory, monkeypatch):
    files.load(monitor='socket = "c.sock"')
    elsewhere = shutil.copytree(files.file.parent, tmp_path_factory.mktemp("to") / "copy")
    monkeypatch.chdir(elsewhere.parent)
    config = load(Path("copy/site.toml"))
    assert (config.key_file, config.socket) == (elsewhere / "tunnel.key", elsewhere / "c.sock")


def test_the_socket_is_found_without_the_key_or_a_valid_file(files):
    files.key_file.unlink()
    files.file.write_text(files.site(tunnel='device = "office"\nmtu = 1'))
    assert control_socket_of(files.file) == Path("/run/smated/office/control.sock")


SCALARS = st.sampled_from(
    ["true", "nan", "1.5", "-1", "0x" + "f" * 5000, "1979-05-27", "07:32:00", "{a = 1}"]
)
TEXTS = st.text("0123456789.:/[]-% msMB٣²", max_size=12).map('"{}"'.format)
TABLES = ("tunnel", "path", "class", "monitor")
PLACES = [(table.replace("class", "traffic"), key) for table in TABLES for key in KEYS[table]]


@settings(deadline=None, max_examples=300, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(PLACES), SCALARS | TEXTS, st.sampled_from(["{}", "[{}]", "[[{}]]"]))
def test_any_value_is_either_refused_by_name_or_can_be_printed_and_read_back(files, place, value, shape):
    table, key = place
    try:
        printed = effective(files.load(**{table: f"{key} = {shape.format(value)}"}))
    except ConfigError as error:
        assert f".{key}: " in str(error)
    else:
        assert effective(files.load(printed)) == printed
