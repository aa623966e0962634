from tests.soak.virtual import Chaos


def test_a_minute_of_chaos_loses_nothing():
    chaos = Chaos(seed=3)
    chaos.run(60)
    assert chaos.faults() == [{}, {}]
    assert sum(end.traffic_class().shards_repaired for end in (chaos.pair.site, chaos.pair.hub)) > 0
