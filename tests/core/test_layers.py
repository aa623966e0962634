"""Imports point one way, and only the history reads the time of day."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import smated

ROOT = Path(smated.__file__).parent
LAYERS = ["errors", "units", "core", "config", "history", "monitor", "linux", "daemon", "lab", "cli"]
BOUNDARY = "settings drops output snapshot limiter timer speedtest"
CORE_LAYERS = [
    BOUNDARY,
    "wire",
    "engine",
    "session",
    "paths",
    "plan",
    "egress",
    "ingress",
    "lending descriptions",
    "tunnel observe",
    "sites",
]
NOT_FOR_THE_CORE = {"asyncio", "socket", "select", "time", "datetime", "threading", "logging"}


def sources(layer):
    return [file.read_text() for file in (*ROOT.glob(f"{layer}/**/*.py"), *ROOT.glob(f"{layer}.py"))]


def imports(layer):
    found = set()
    for node in (node for source in sources(layer) for node in ast.walk(ast.parse(source))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            found.add(node.module)
    return found


def test_no_layer_imports_one_above_it():
    assert "smated.core.tunnel" in imports("linux")
    for height, layer in enumerate(LAYERS):
        used = {name.split(".")[1] for name in imports(layer) if name.startswith("smated.")}
        assert used <= set(LAYERS[: height + 1]), layer


def test_no_part_of_the_core_imports_one_above_it():
    below = set()
    for layer in map(str.split, CORE_LAYERS):
        below |= set(layer)
        for part in layer:
            assert sources(f"core/{part}")
            used = {name.split(".")[2] for name in imports(f"core/{part}") if name.startswith("smated.core.")}
            assert used <= below, part


def test_no_room_of_linux_imports_one_above_it():
    rooms = ["packets", "routing", "uplinks"]
    for height, room in enumerate(rooms):
        used = {name.split(".")[2] for name in imports(f"linux/{room}") if name.startswith("smated.linux.")}
        assert room in used and used <= set(rooms[: height + 1]), room
    assert not any(name.startswith("smated.linux.packets") for name in imports("linux/routing"))


def test_no_modules_of_the_core_import_each_other_in_a_circle():
    modules = [file.relative_to(ROOT).with_suffix("").as_posix() for file in ROOT.glob("core/**/[a-z]*.py")]
    graph = {f"smated.{module.replace('/', '.')}": imports(module) for module in modules}
    assert len(list(TopologicalSorter(graph).static_order())) > len(modules)


def test_the_core_has_no_sockets_or_clock():
    assert not imports("core") & NOT_FOR_THE_CORE


def test_the_daemon_never_reads_the_time_of_day():
    text = "".join(source for layer in ("monitor", "linux", "daemon") for source in sources(layer))
    assert "monotonic" in text
    assert not re.search(r"\btime\.time(_ns)?\b|from time import .*\btime\b|datetime|CLOCK_REALTIME", text)
