"""The choice between UDP and TCP, on a link that is no more than a rate for each. Rates are in Mbit/s."""

import math

import pytest

from smated.core.output import Reading
from smated.core.settings import PathSettings
from smated.linux.uplinks.transport import Choice

UP, DOWN = 0, 1


class Driven:
    """Does as the choice says, a second at a time."""

    def __init__(self, udp, tcp, direction=DOWN, **settings):
        self.udp, self.tcp, self._direction = udp, tcp, direction
        self.choice, self.on_tcp = Choice(PathSettings("wan", **settings)), False
        self.now, self._bytes, self.moves = 0, 0, []

    def _read(self, limit=0):
        pairs = [(self._bytes, 0), (limit * 1e6 / 8, 0)]
        return Reading(*(pair[::-1] if self._direction == DOWN else pair for pair in pairs), 0.05)

    def run(self, seconds, load=math.inf):
        """Returns the seconds spent on TCP."""
        on_tcp = 0
        for _ in range(seconds):
            rate = self.tcp if self.on_tcp else self.udp
            self.now, on_tcp = self.now + 1, on_tcp + self.on_tcp
            self._bytes += min(rate, load) * 1e6 / 8
            self.choice.observe(self._read(rate if load > rate else 0), self.on_tcp, self.now)
            if self.choice.complaint and not self.tcp:
                self.choice.unanswered(self.now)
                self.moves.append(self.now)
            elif self.choice.complaint or (self.on_tcp and self.now >= self.choice.udp_at):
                self.on_tcp = not self.on_tcp
                self.choice.use(self.on_tcp, self.now)
                self.moves.append(self.now)
        return on_tcp

    def cut(self, times, load=math.inf):
        for _ in range(times):
            self.run(5, load)
            self.choice.failed(self._read(), self.now)
        self.run(1, load)


@pytest.mark.parametrize("direction", [UP, DOWN])
@pytest.mark.parametrize(("udp", "load"), [(0.2, math.inf), (5, math.inf), (0.5, 2)])
def test_throttled_udp_gives_way_at_once_and_for_as_long_as_the_load_lasts(direction, udp, load):
    path = Driven(udp, 30, direction)
    path.run(1500, load)
    assert path.moves == [5]
    path.run(125, load=0.1)
    assert not path.on_tcp


def test_under_an_endless_load_udp_is_tried_twice_an_hour_and_kept_once_it_is_free():
    path = Driven(0.2, 30)
    assert path.run(4 * 3600) > 0.995 * 4 * 3600
    path.udp = 30
    path.run(1800)
    assert path.run(3600) == 0


def test_a_throttle_that_begins_later_is_confirmed_before_tcp_is_kept():
    path = Driven(100, 100)
    assert path.run(100) == 0
    path.udp = 20
    path.run(600)
    assert len(path.moves) == 3 and path.moves[-1] < 100 + 15


def test_a_link_that_fades_and_recovers_ends_up_on_udp():
    path = Driven(30, 30)
    for rate, seconds in [(30, 100), (3, 6), (30, 10)]:
        path.udp = path.tcp = rate
        path.run(seconds)
    assert path.moves and path.run(600) == 0


@pytest.mark.parametrize(
    ("rate", "load", "settings"), [(10, math.inf, {}), (0.2, 0.1, {}), (2, math.inf, {"download": 2e6})]
)
def test_tcp_is_not_tried_while_udp_carries_the_load_or_what_can_be_expected(rate, load, settings):
    assert Driven(rate, 30, **settings).run(600, load) == 0


def test_a_link_that_is_just_slow_costs_one_visit_an_hour_and_is_still_watched():
    path = Driven(3, 3)
    assert path.run(3600) == 10
    assert path.run(600) == 10
    path.udp = 0.2
    path.run(30)
    assert path.on_tcp


def test_tcp_is_left_once_it_is_the_slower():
    path = Driven(2, 30)
    path.run(20)
    path.tcp = 0.5
    assert path.run(10) < 6


def test_tcp_that_does_not_answer_is_asked_ever_less_often():
    path = Driven(0.2, 0)
    path.run(1000)
    assert path.moves == [5, 125, 365, 845]


def test_short_cuts_under_load_lead_to_tcp_unless_that_is_cut_too():
    path = Driven(30, 30)
    path.cut(5, load=0.1)
    assert not path.moves
    path.cut(3)
    assert path.run(300) == 300
    path.cut(3)
    assert not path.on_tcp
    path.cut(5)
    assert len(path.moves) == 2
