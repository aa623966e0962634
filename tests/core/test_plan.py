"""Plans and verdicts over thousands of combinations, with no network."""

import random

import pytest

from smated.core.paths.path import Path
from smated.core.paths.verdict import FIT, Evidence, Judge, Verdict
from smated.core.plan.model import ClassPlan, Demand, PathView, Wanted
from smated.core.plan.protection import plan_class
from smated.core.settings import PathSettings
from smated.core.wire.header import SEAL_BYTES, parity_overhead

PATHS = [Path(number) for number in range(7)]


def draw_view(source, path):
    role = source.choice(["working"] * 4 + ["backup", "protection", "last-resort"])
    rate, delay = 10 ** source.uniform(4, 7), source.choice((0.005, 0.02, 0.3)) * source.uniform(1, 1.5)
    return PathView(
        path,
        PathSettings(f"wan{path.id}", role, metered=source.random() < 0.2),
        verdict=source.choice([Verdict.SOUND] * 8 + list(Verdict)),
        delay=delay,
        round_trip=2 * delay,
        jitter=0.01,
        rate=rate,
        pace=rate,
        proven=rate,
        measured=source.random() < 0.7,
        loss=source.choice((0, 0, 0.01, 0.3)),
        stalls=0,
        max_datagram=source.choice((548, 1252, 1472)),
        has_stalled=source.random() < 0.1,
    )


def draw_demand(source):
    loads = [source.choice((0, 1e4, 1e6, 1e8)) for _ in range(2)]
    return Demand(
        *loads,
        source.random() < 0.8,
        source.choice((0, 10**4, 10**7)),
        *(source.random() < 0.4 for _ in range(4)),
    )


def plans(seed):
    source = random.Random(seed)
    paths = PATHS[: source.randint(1, len(PATHS))]
    names = tuple(f"wan{path.id}" for path in paths if source.random() < 0.7) * (source.random() < 0.3)
    wanted, plan = Wanted(source.choice((0, 1, 1, 2, 4, "auto")), names), ClassPlan()
    for step in range(4):
        views, demand = {path: draw_view(source, path) for path in paths}, draw_demand(source)
        plan = plan_class(list(views.values()), wanted, demand, plan, step)
        yield plan, views, wanted


@pytest.fixture(scope="module")
def cases():
    return [case for seed in range(1500) for case in plans(seed)]


def test_protection_in_force_rests_on_fit_paths_alone(cases):
    assert {plan.in_force for plan, _, _ in cases} >= {0, 1, 2}
    for plan, views, wanted in cases:
        for lane in [plan.call] if wanted.protect == "auto" else [plan.call, plan.light, plan.heavy]:
            if plan.in_force:
                assert plan.in_force <= min(lane.parity, plan.wanted)
                assert all(views[path].verdict in FIT for path in lane.carriers + lane.stripe + lane.guards)
                assert len(lane.stripe) >= lane.width + plan.in_force


def test_every_shard_of_a_round_has_a_path_that_it_fits(cases):
    for plan, views, _ in cases:
        assert max(plan.light.parity, plan.heavy.parity) <= plan.wanted
        assert plan.call.carriers == plan.light.carriers
        for lane in (plan.call, plan.light, plan.heavy):
            if lane.carriers:
                paths = {*lane.carriers, *lane.stripe, *lane.guards, *lane.spares}
                assert paths <= plan.views.keys()
                assert len(paths) >= lane.width + lane.parity
                largest = lane.body + SEAL_BYTES + parity_overhead(lane.width) * bool(lane.parity)
                assert largest <= min(views[path].max_datagram for path in paths)


def test_traffic_has_a_way_while_any_of_its_paths_is_up_and_takes_no_other(cases):
    for plan, views, wanted in cases:
        allowed = {
            path
            for path, view in views.items()
            if view.verdict is not Verdict.DOWN
            and view.settings.name in (wanted.paths or [view.settings.name])
        }
        assert plan.views.keys() <= allowed
        assert bool(plan.light.carriers) == bool(plan.heavy.carriers) == bool(allowed)


def test_a_number_sheds_no_parity_on_sound_and_equal_paths():
    view = draw_view(random.Random(1), PATHS[0])._replace(verdict=Verdict.SOUND, loss=0)
    views = [view._replace(path=path, settings=PathSettings(f"wan{path.id}")) for path in PATHS[:3]]
    overload = Demand(1e9, 1e9, True, 10**7, True, True, True, unresponsive=False)
    assert plan_class(views, Wanted(1), overload, ClassPlan(), 0).in_force == 1
    views[0] = views[0]._replace(verdict=Verdict.COLLAPSED)
    assert plan_class(views, Wanted(1), overload, ClassPlan(), 0).shedding
    assert plan_class(views, Wanted(1), Demand(), ClassPlan(), 0).in_force == 1


def test_a_collapse_lasts_until_the_rate_is_proved_again():
    judge = Judge()

    def verdict_after(seconds, rate):
        for _ in range(5 * seconds):
            judge.weigh(Evidence(rate=rate, proven=rate, widest_other=100), 0, False, 0.2)
        return judge.verdict

    steps = [(5, 100), (600, 10), (5, 40), (1, 95)]
    assert [verdict_after(*step) for step in steps] == ["sound", "collapsed", "collapsed", "sound"]


def test_a_spell_of_loss_ends_only_when_data_has_passed():
    judge, verdicts = Judge(), []
    for loss, arrived in ((0.3, 0), (0.0, 1000), (0.0, 100_000)):
        judge.weigh(Evidence(loss=loss), arrived, False, 0.1)
        verdicts.append(judge.verdict)
    assert verdicts == ["lossy", "lossy", "sound"]


@pytest.mark.parametrize("is_stream", [False, True])
def test_parity_hides_a_paths_loss_but_not_the_stalls_that_it_causes_on_tcp(is_stream):
    sound = draw_view(random.Random(0), PATHS[0])._replace(
        settings=PathSettings("wan"), verdict=Verdict.SOUND, delay=0.02, round_trip=0.04, loss=0
    )
    lossy = sound._replace(path=PATHS[2], loss=0.02, is_stream=is_stream)
    views = [sound, sound._replace(path=PATHS[1]), lossy]
    plan = plan_class(views, Wanted(1), Demand(heavy=1e3, sustained=True), ClassPlan(), 0)
    assert (lossy.path in plan.heavy.stripe) != is_stream


def test_after_the_peers_pause_the_first_path_to_answer_has_a_silent_one_for_its_parity():
    first = draw_view(random.Random(0), PATHS[0])._replace(
        settings=PathSettings("wan"), verdict=Verdict.SOUND
    )
    views = [first, first._replace(path=PATHS[1], verdict=Verdict.SILENT)]
    plan = plan_class(views, Wanted(1), Demand(light=1e4), ClassPlan(), 0)
    assert (plan.light.parity, plan.light.spares, plan.in_force) == (1, (PATHS[1],), 0)
