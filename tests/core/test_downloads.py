"""A site learns from the hub what its downloads can get, and an idle tunnel pays nothing for that."""

import pytest

from smated.cli.doctor import protection
from smated.cli.overview import overview
from tests.core.sim import Link, Pair, Transfer, call
from tests.monitor.samples import status_of


def downloaded(rates, protect):
    pair = Pair([Link(rate, 10) for rate in rates], protect=protect)
    for link in pair.links:
        link.up.mbit = 2
    transfer = Transfer(pair.hub)
    pair.run(3)
    transfer.stop()
    pair.run(20)
    return pair


def said(pair):
    status = status_of(pair.site.status)
    return "\n".join([*overview(status), *map(str, protection.examine(status))])


def test_a_site_is_told_that_protection_holds_its_downloads_down():
    pair = downloaded((8, 2), protect=1)
    download = pair.site.status.download
    assert download.rates == pytest.approx({"wan0": 8e6, "wan1": 2e6}, rel=0.25)
    assert (download.total_rate, download.protected_rate) == pytest.approx((10e6, 2e6), rel=0.25)
    assert "protect = 1 holds downloads to" in said(pair) and "WARN  download" in said(pair)
    pair.links[0].set(cut=True)
    pair.run(15)
    assert pair.site.status.download.total_rate == download.rates["wan1"]
    pair.hub.restart()
    pair.run(30)
    assert pair.site.status.up and pair.site.status.download is None


@pytest.mark.parametrize(("rates", "protect"), [((8, 2), "auto"), ((4, 4), 1)])
def test_otherwise_it_only_has_the_rates(rates, protect):
    text = said(downloaded(rates, protect))
    assert "OK    download" in text and "holds" not in text


def test_nothing_is_sent_for_an_idle_tunnel_or_a_call():
    pair = Pair([Link(8, 10), Link(2, 10)])
    pair.outage(0, seconds=15, rest=15)
    call(pair.hub)
    pair.run(5)
    assert pair.site.status.download is None
