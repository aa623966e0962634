import json
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from smated.core.drops import Drop
from smated.lab.daemons import Metrics
from smated.monitor.metrics import Scrape
from tests.monitor.samples import HUB, PATH, SNAPSHOT, document_of, written

CHECKOUT = Path(__file__).parents[2]
ALERTS = CHECKOUT / "config/prometheus/alerts.yml"
DASHBOARD = CHECKOUT / "config/grafana/smated.json"
REFERENCE = CHECKOUT / "docs/reference.md"
MONITORING = CHECKOUT / "docs/monitoring.md"
PAGE = written(Scrape, SNAPSHOT).decode()
HUB_PAGE = written(Scrape, HUB).decode()


def scrape(**path):
    return Metrics(written(Scrape, replace(SNAPSHOT, paths=(replace(PATH, **path),))).decode())


@pytest.mark.parametrize(
    "line",
    [
        'path_up{path="dsl"} 1.0',
        'shards_sent_total{kind="parity",path="dsl"} 12.0',
        'shards_received_total{kind="data",path="dsl"} 14.0',
        'path_rate_bytes_per_second{path="dsl"} 1.25e+07',
        'path_use{path="dsl",use="standby"} 0.0',
        'authentication_failures_total{path="dsl"} 19.0',
        'path_allowance_used_bytes{path="dsl"} 1.71e+10',
        'path_allowance_runs_out_timestamp_seconds{path="dsl"} 1.779624e+09',
        "protected_capacity_bytes_per_second 5e+06",
        'class_protection_wanted{class="default"} 2.0',
        'class_protection_in_force{class="default"} 1.0',
        'shards_repaired_total{class="default"} 26.0',
        'packets_lost_total{class="default"} 27.0',
        'resequencing_delay_seconds_bucket{class="default",le="0.005"} 7.0',
        'resequencing_delay_seconds_count{class="default"} 8.0',
        'drops_total{reason="stale"} 0.0',
        'tunnel_info{device="smate0",end="site"} 1.0',
    ],
)
def test_samples(line):
    assert f"smated_{line}" in PAGE.splitlines()


def test_a_path_that_works_one_way_is_not_up():
    assert scrape(state="init").sum("smated_path_up") == 0


def test_what_is_not_yet_measured_has_no_sample():
    with pytest.raises(LookupError):
        scrape(round_trip=None).sum("smated_path_round_trip_seconds")


def test_a_name_cannot_break_out_of_its_label():
    name = 'ü"} {0} <site>\n 7\\'
    assert scrape(name=name).sum("smated_path_up", path=name) == 1


@pytest.mark.parametrize("file", [ALERTS, DASHBOARD, REFERENCE], ids=lambda file: file.name)
def test_only_metrics_that_exist_are_named(file):
    served = set(re.findall(r"smated_\w+", PAGE))
    assert set() < set(re.findall(r"smated_\w+", file.read_text())) <= served


def test_every_sample_of_a_hub_of_many_sites_names_its_site():
    page = Metrics(HUB_PAGE)
    assert {each.labels["site"] for each in page.samples} == {"shop", "depot", ""}
    of_shop = [
        (each.name, each.labels, each.value) for each in page.samples if each.labels.pop("site") == "shop"
    ]
    assert of_shop == [(each.name, each.labels, each.value) for each in Metrics(PAGE).samples]


def test_a_hub_written_a_few_sites_at_a_time_reads_the_same():
    parts = [replace(HUB, sites=sites) for sites in (HUB.sites[:1], HUB.sites[1:], ())]
    assert written(Scrape, *parts).decode() == HUB_PAGE
    assert document_of(*parts) == document_of(HUB)
    assert document_of(parts[-1]) == []


def test_a_site_that_never_dialled_is_down_and_little_else():
    names = {each.name for each in Metrics(HUB_PAGE).samples if each.labels["site"] == "depot"}
    assert names == {"smated_build_info", "smated_tunnel_info", "smated_tunnel_up"}


def test_every_query_of_the_dashboard_can_be_narrowed_to_a_site():
    assert set(
        re.findall(r"smated_\w+\{(.*?)\}", json.dumps(json.loads(DASHBOARD.read_text())["panels"]))
    ) == {r"instance=~\"$instance\", site=~\"$site\""}


def test_every_metric_status_field_and_alert_is_documented():
    document = document_of(HUB)[0]
    fields = [*document, *document["paths"][0], *document["classes"][0]]
    names = [*re.findall(r"# TYPE (\w+)", PAGE), *fields, *re.findall(r"alert: (\w+)", ALERTS.read_text())]
    pages = REFERENCE.read_text() + MONITORING.read_text()
    assert [name for name in names if f"`{name}`" not in pages] == []


def promtool(*words, **options):
    done = subprocess.run(["promtool", *words], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.programs("promtool")
def test_metrics_follow_the_conventions():
    for page in (PAGE, HUB_PAGE):
        promtool("check", "metrics", input=page)


@pytest.mark.programs("promtool")
def test_every_alert_fires_when_it_should():
    cases = ALERTS.with_name("alerts_test.yml")
    promtool("test", "rules", cases)
    checks = [
        check for case in yaml.safe_load(cases.read_text())["tests"] for check in case["alert_rule_test"]
    ]
    fired = {check["alertname"] for check in checks if check["exp_alerts"]}
    assert fired == set(re.findall(r"alert: (\w+)", ALERTS.read_text()))


def test_every_reason_for_a_drop_is_explained():
    page = (CHECKOUT / "docs/troubleshooting.md").read_text()
    assert [reason for reason in Drop if f"`{reason}`" not in page] == []
