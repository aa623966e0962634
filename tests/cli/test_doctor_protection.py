"""What `doctor` says of a running daemon's verdicts and policy."""

from dataclasses import replace

import pytest

from smated.cli.doctor import protection
from smated.core.paths.verdict import Verdict
from tests.monitor.samples import CLASS, PATH, SNAPSHOT, status_of

SOUND = replace(PATH, verdict="sound", reason="")


def findings(path=SOUND, traffic=CLASS, **changes):
    status = status_of(replace(SNAPSHOT, paths=(path,), classes=(traffic,), **changes))
    return "\n".join(map(str, protection.examine(status)))


def test_a_verdict_is_given_with_its_reason_and_a_remedy():
    reason = "collapsed to 300 kbit/s; not counted for protection"
    said = findings(replace(PATH, verdict="collapsed", reason=reason), protect=0)
    assert said.startswith(f"WARN  health of dsl: {reason}\n") and "data plan" in said
    assert findings(protect=0) == ""
    assert set(protection.REMEDIES) <= {verdict.value for verdict in Verdict}


def test_protection_that_costs_over_half_of_the_sum_names_auto():
    said = findings()
    assert "leaves 40 Mbit/s of 140 Mbit/s" in said and '"auto"' in said
    assert "the site's file" in findings(policy_adopted=True)
    assert "needs 2 healthy paths" in findings(protected_rate=0)


@pytest.mark.parametrize(
    "changes", [{"protected_rate": 70e6}, {"traffic": replace(CLASS, automatic=True)}, {"up": False}]
)
def test_otherwise_it_is_silent(changes):
    assert findings(**changes) == ""
