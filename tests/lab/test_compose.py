"""The Compose lab in real Docker, all but Grafana, on an image made here so that nothing is pulled."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import urllib.parse
import urllib.request
from pathlib import Path
from string import Template

import pytest
import yaml

from smated.lab import wait_until

CHECKOUT = Path(__file__).parents[2]
PROJECT = f"smated-test-{os.getpid()}"
DEBIAN_PYTHON = "3.11"

pytestmark = [pytest.mark.root, pytest.mark.docker, pytest.mark.programs("prometheus")]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, f"{command}:\n{done.stdout}\n{done.stderr}"
    return done.stdout


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as answer:
        return answer.read()


@pytest.fixture(scope="module")
def image(debian_root, tmp_path_factory):
    """Debian with Prometheus, and with the wheels that the lab's Dockerfile would download."""
    extra = tmp_path_factory.mktemp("image")
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    needs = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    download = [
        "download",
        "--only-binary=:all:",
        "--python-version",
        DEBIAN_PYTHON,
        "--dest",
        extra / "wheels",
    ]
    run(sys.executable, "-m", "pip", *download, *needs)
    (extra / "usr/bin").mkdir(parents=True)
    shutil.copy(shutil.which("prometheus"), extra / "usr/bin")
    tar = ["tar", "--create", "-C", debian_root, ".", "-C", extra, "./wheels", "./usr/bin/prometheus"]
    with subprocess.Popen(tar, stdout=subprocess.PIPE) as archive:
        offline = "ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels"
        run("docker", "import", "--change", offline, "-", PROJECT, stdin=archive.stdout)
    yield PROJECT
    run("docker", "image", "rm", PROJECT)


class Lab:
    def __init__(self, image):
        plugin = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
        self.program = ["docker", "compose"] if plugin else ["docker-compose"]
        self.settings = {
            "BASE_IMAGE": image,
            "PROMETHEUS_IMAGE": image,
        }
        self.settings |= dict.fromkeys(("PROMETHEUS_PORT", "SITE_PAGE_PORT", "HUB_PAGE_PORT"), "0")

    def compose(self, words):
        environment = {**os.environ, **self.settings}
        return run(*self.program, "--project-name", PROJECT, *words.split(), cwd=CHECKOUT, env=environment)

    def start(self):
        self.compose("up --build -d traffic prometheus pages")
        self.address = self.compose("port prometheus 9090").strip()
        self.wait_for("sum(smated_path_up) == 6")

    def query(self, expression):
        url = f"http://{self.address}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
        return [float(series["value"][1]) for series in json.loads(fetch(url))["data"]["result"]]

    def page(self, port):
        return f"http://{self.compose(f'port pages {port}').strip()}/"

    def wait_for(self, expression):
        def answer():
            try:
                return self.query(expression)
            except OSError:  # Prometheus is still starting
                return []

        return wait_until(answer, f"Prometheus to find {expression}")


@pytest.fixture(scope="module")
def lab(image):
    lab = Lab(image)
    try:
        lab.start()
        yield lab
    finally:
        print(lab.compose("logs --no-color --tail 40"))
        lab.compose("down --volumes --rmi local --timeout 2")


def test_a_cut_link_goes_down_and_is_repaired_and_nothing_is_lost(lab):
    lab.wait_for("min(sum by (instance) (rate(smated_packets_received_total[10s]))) > 200")
    (repaired,) = lab.query("sum(smated_shards_repaired_total)")
    assert lab.compose("exec -T dsl impair cut") == "dsl drops everything\n"
    lab.wait_for('sum(smated_path_up{path="dsl"}) == 0')
    lab.wait_for(f"sum(smated_shards_repaired_total) > {repaired}")
    lab.compose("exec -T dsl impair heal")
    lab.wait_for("sum(smated_path_up) == 6")
    assert lab.query("sum(smated_packets_lost_total)") == [0]


def test_corruption_is_counted_against_its_path(lab):
    lab.compose("exec -T lte impair corrupt")
    lab.wait_for('sum(smated_authentication_failures_total{path="lte"}) > 0')
    lab.compose("exec -T lte impair heal")
    assert lab.query('sum(smated_authentication_failures_total{path!="lte"})') == [0]


def test_both_ends_pages_are_published(lab):
    for end, port in (("site", 9747), ("hub", 9748)):
        page = lab.page(port)
        assert fetch(page).startswith(b"<!doctype html>")
        assert json.loads(fetch(f"{page}status.json"))["end"] == end


def test_every_query_of_the_dashboard_finds_data(lab):
    panels = json.loads((CHECKOUT / "config/grafana/smated.json").read_text())["panels"]
    panels += [inner for row in panels for inner in row.get("panels", [])]
    assert all(panel.get("targets") for panel in panels if panel["type"] != "row")
    variables = {"instance": ".*", "site": ".*", "__range": "15m", "__rate_interval": "20s"}
    for target in (target for panel in panels for target in panel.get("targets", [])):
        expression = Template(target["expr"]).substitute(variables)
        lab.wait_for(f"({expression}) > -Inf")  # which NaN is not


def test_a_throttled_link_is_found_slow(lab):
    assert "128 kbit/s" in lab.compose("exec -T dsl impair throttle")
    lab.wait_for('min(smated_path_rate_bytes_per_second{path="dsl"}) * 8 < 1e6')
    lab.compose("exec -T dsl impair heal")


def test_links_say_what_impairs_them(lab):
    assert re.search("satellite is impaired by (netem|smated's emulator)", lab.compose("logs satellite"))


def test_status_works_in_the_site(lab):
    assert "satellite" in lab.compose("exec -T site smated status")


def test_only_loopback_is_published(lab):
    services = yaml.safe_load((CHECKOUT / "docker-compose.yml").read_text())["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in [*ports, lab.address]} == {"127.0.0.1"}
