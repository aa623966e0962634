"""Under "auto" a call takes every unmetered link while links stall, and two while they are calm."""

from tests.core.sim import Link, Pair, Stream, call


def shards_sent(pair, seconds):
    """Data and parity, by each path."""

    def counts():
        return [path.shards_sent["data"] + path.shards_sent["parity"] for path in pair.site.status.paths]

    before = counts()
    pair.run(seconds)
    return [after - count for after, count in zip(counts(), before, strict=True)]


def stall(pair, numbers, seconds):
    for number in numbers:
        pair.links[number].up.stalled_until = pair.clock.now + seconds
    pair.run(seconds + 1)


def test_a_call_takes_every_unmetered_link_from_a_stall_until_they_have_been_calm():
    pair = Pair(
        [Link(5, 20 + 5 * number) for number in range(5)], protect="auto", paths={4: {"metered": True}}
    )
    voice = call(pair.site)
    assert round(sum(shards_sent(pair, 1)) / 50) == 2
    stall(pair, [0], 0.2)
    assert [round(count / 50) for count in shards_sent(pair, 1)] == [1, 1, 1, 1, 0]
    voice.delays.clear()
    stall(pair, [0, 1, 2], 0.3)
    assert voice.delay_ms(1) < 40
    pair.run(40)
    assert round(sum(shards_sent(pair, 1)) / 50) == 2
    assert voice.stop().faults == {}


def test_a_video_takes_no_more_copies_for_a_stall_and_nor_does_a_call_under_a_number():
    for protect, sizes in (("auto", (1000,)), (1, (200,))):
        pair = Pair([Link(5, 20 + 25 * number) for number in range(4)], protect=protect)
        Stream(pair.site, pps=40, flows=1, sizes=sizes)
        stall(pair, [0], 0.2)
        assert round(sum(shards_sent(pair, 1)) / 40) == 2


def test_a_calls_copies_do_not_wait_for_a_link_that_has_no_room():
    pair = Pair([Link(2, 20) for _ in range(3)], protect="auto")
    voice = call(pair.site)
    stall(pair, [0], 0.2)
    pair.site.core._reclaim()
    for path in pair.site.core._paths.listed:  # as when parity has run ahead of a pace that has just been cut
        path.credit = -path.pace / 20
    voice.delays.clear()
    pair.run(0.1)
    assert voice.delay_ms(1) < 25
