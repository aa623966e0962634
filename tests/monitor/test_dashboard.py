"""What the dashboard's queries answer, as `promtool` evaluates them."""

import json
import re
from string import Template

import pytest
import yaml

from smated.lab.daemons import Metrics
from tests.monitor.test_metrics import DASHBOARD, PAGE, REFERENCE, promtool

pytestmark = pytest.mark.programs("promtool")

PANELS = json.loads(DASHBOARD.read_text())["panels"]


def query(target, instance=".*", site=".*"):
    """A minute is Grafana's least rate interval, unless it is told how rare the scrapes are."""
    values = {"instance": instance, "site": site, "__range": "15m", "__rate_interval": "1m"}
    return Template(target["expr"]).substitute(values)


def expect(folder, series, answers):
    """With a scrape each minute. An answer of None is no sample."""
    checks = [
        {
            "expr": expression,
            "eval_time": "4m30s",
            "exp_samples": [] if value is None else [{"labels": "{}", "value": value}],
        }
        for expression, value in answers.items()
    ]
    inputs = [{"series": name, "values": values} for name, values in series.items()]
    case = {"interval": "1m", "input_series": inputs, "promql_expr_test": checks}
    (folder / "case.yml").write_text(yaml.safe_dump({"tests": [case]}))
    promtool("test", "rules", folder / "case.yml")


def tunnel(instance, site="", up=1, wanted=1, in_force=1):
    target = f'job="routers",instance="{instance}"'
    labels = f'{target},site="{site}"' if site else target
    readings = {"tunnel_up": up, "class_protection_wanted": wanted, "class_protection_in_force": in_force}
    series = {f"smated_{name}{{{labels}}}": f"{value}x10" for name, value in readings.items()}
    return series | {f"up{{{target}}}": "1x10"}


DEAD = {name: "1 1 0x8" if name.startswith("up") else "1 1 stale" for name in tunnel("dead", "shop")}
UNDIALLED = {'smated_tunnel_up{job="routers",instance="hub",site="new"}': "0x10"}


@pytest.mark.parametrize(
    ("series", "chosen", "answer"),
    [
        (tunnel("van"), {}, "Yes"),
        (tunnel("van", wanted=2), {}, "Below target"),
        (tunnel("van", wanted=0, in_force=0), {}, "Not asked for"),
        (tunnel("van", up=0, in_force=0), {}, "Tunnel down"),
        (tunnel("van") | DEAD, {}, "Daemon down"),
        (tunnel("van") | DEAD, {"site": "shop"}, "Daemon down"),
        (tunnel("van") | DEAD, {"instance": "van"}, "Yes"),
        (tunnel("van") | {'up{job="smated",instance="long gone"}': "0x10"}, {}, "Daemon down"),
        (tunnel("van") | {'up{job="printers",instance="laser"}': "0x10"}, {}, "Yes"),
        (tunnel("hub", "shop") | UNDIALLED, {"site": "new"}, "Tunnel down"),
        (tunnel("hub", "shop") | UNDIALLED, {"site": "shop"}, "Yes"),
    ],
)
def test_it_says_whether_i_am_protected(tmp_path, series, chosen, answer):
    words = PANELS[0]["fieldConfig"]["defaults"]["mappings"][0]["options"]
    (code,) = (int(code) for code, each in words.items() if each["text"] == answer)
    expect(tmp_path, series, {query(PANELS[0]["targets"][0], **chosen): code})


@pytest.mark.parametrize(
    ("values", "drawn"), [("1+60x10", 1), ("1 61 121 stale", None)], ids=["live", "dead"]
)
def test_rates_are_drawn_from_a_scrape_a_minute_for_as_long_as_the_daemon_lives(tmp_path, values, drawn):
    series = {
        each.name + "{" + ",".join(f'{label}="{text}"' for label, text in each.labels.items()) + "}": values
        for each in Metrics(PAGE).samples
    }
    rates = [target for panel in PANELS for target in panel["targets"] if "__rate_interval" in target["expr"]]
    assert rates
    expect(tmp_path, series, {f"group(({query(target)}) > -Inf)": drawn for target in rates})


def test_the_manuals_job_is_valid_and_keeps_a_hubs_own_labels(tmp_path):
    text = re.findall(r"```yaml\n(.*?)```", REFERENCE.with_name("monitoring.md").read_text(), re.DOTALL)[0]
    (tmp_path / "prometheus.yml").write_text(text)
    promtool("check", "config", "--syntax-only", tmp_path / "prometheus.yml")
    (job,) = yaml.safe_load(text)["scrape_configs"]
    assert (job["job_name"], job["honor_labels"], job["scrape_interval"]) == ("smated", True, "15s")
