"""The status page in headless Chromium, served by real daemons. The tests share one tunnel, in order."""

import re
import signal
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from smated.lab import INNER_HUB, INNER_SITE, Conditions, Daemons, Network, Stream, wait_until
from tests.daemon.support import cut, heal
from tests.monitor.browser import ADDRESS, chromium_on, watched_page

pytestmark = [pytest.mark.root, pytest.mark.programs("chromium")]

MARKUP = "<img src=x onerror=alert(1)>"
PROTECTED = "Protected against 1 link failure"


@pytest.fixture(scope="module")
def lab():
    links = {"dsl": None, "lte": Conditions(rate=10e6, delay=0.01), "sat": None}
    classes = [{"name": f"</td>{MARKUP}"[:32], "dscp": ["EF"]}]
    with (
        Network(links) as network,
        chromium_on(network.site) as browser,
        Daemons(
            network, protect=1, paths={"sat": {"name": MARKUP, "allowance": "50GB"}}, classes=classes
        ) as daemons,
    ):
        yield SimpleNamespace(network=network, daemons=daemons, browser=browser)


@pytest.fixture
def page(lab):
    with watched_page(lab.browser) as page:
        yield page


def card(page, name):
    return page.locator("article", has=page.get_by_text(name, exact=True))


def state(page, name):
    return card(page, name).locator("h3 .badge")


def test_names_stay_text_and_the_policy_holds(lab, page):
    expect(state(page, MARKUP)).to_be_visible()
    expect(page.locator("#classes")).to_contain_text("</td><img")
    expect(page.locator("#history")).to_contain_text(MARKUP)
    assert page.locator("img").count() == 0
    with lab.browser.new_page() as probed:
        probed.goto(ADDRESS)
        assert "TrustedHTML" in probed.evaluate(
            "() => { try { document.body.innerHTML = '<b>' } catch (error) { return error.message } }"
        )


def test_it_fits_a_phone_and_follows_the_colour_scheme(page):
    def brightness(scheme, part):
        page.emulate_media(color_scheme=scheme)
        colour = page.evaluate(f"() => getComputedStyle(document.body).{part}")
        return sum(map(int, re.findall(r"\d+", colour))) / 3

    page.set_viewport_size({"width": 320, "height": 600})
    expect(page.locator(".timeline")).to_have_count(8)
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 320
    assert brightness("light", "color") < 64 < 192 < brightness("light", "backgroundColor")
    assert brightness("dark", "backgroundColor") < 64 < 192 < brightness("dark", "color")


def test_a_cut_shows_and_loses_nothing_while_the_page_polls(lab, page):
    link = lab.network.links["lte"]
    expect(page.locator("h1")).to_contain_text(PROTECTED)
    with Stream(lab.network.hub, lab.network.site, INNER_SITE, rate=100, linger=10) as stream:
        expect(page.locator(".share", has_text=re.compile(r"^In.*[1-9]\d*% parity")).first).to_be_visible()
        expect(page.locator(".key", has_text=re.compile(r"^In \d{3} kbit/s")).first).to_be_visible()
        link.change(cut=True)
        expect(state(page, "lte")).to_have_text("✕down")
        expect(card(page, "lte").locator(".outage").first).to_have_attribute("d", re.compile("^M"))
        expect(page.locator("header")).to_contain_text("2 of 3 links up")
        expect(page.locator("h1")).to_contain_text(f"{PROTECTED}. Nothing lost")
        link.change(cut=False)
        expect(state(page, "lte")).to_contain_text("✓")
    assert stream.tally.intact, stream.tally


def test_that_cut_is_on_the_timelines(page):
    for timeline in (0, 1):
        lte = page.locator(".panel").nth(timeline).locator(".timeline", has_text="lte")
        expect(lte).to_contain_text(re.compile(r"[\d.]+% up, \d+ outage"))
        expect(lte.locator("rect.down").last).to_contain_text(re.compile(r"down for \d+ s"))


def test_an_allowance_shows_on_its_link(page):
    expect(card(page, MARKUP).locator(".allowance")).to_contain_text(
        re.compile(r"B of 50 GB.*renews on \d{4}-")
    )
    expect(page.locator(".allowance")).to_have_count(1)


def test_the_charts_outlast_a_reload(page):
    def points():
        return card(page, "dsl").locator(".line").first.get_attribute("d").count("L")

    wait_until(lambda: points() >= 3, "a few points")
    page.reload()
    assert points() >= 3


def test_a_throttled_link_shows_with_its_reason(lab, page):
    network = lab.network
    cut(network.routers["dsl"])  # so that protection depends on the throttled link
    expect(state(page, "dsl")).to_contain_text("down")
    with Stream(network.site, network.hub, INNER_HUB, rate=200, sizes=[1200], linger=0):
        expect(page.locator("h1")).to_contain_text(PROTECTED)
        network.links["lte"].change(rate=128e3, buffer=1.0)
        expect(state(page, "lte")).to_contain_text(re.compile("!(collapsed|narrow|late|lossy)"))
        expect(card(page, "lte").locator(".reason")).to_contain_text("not counted for protection")
        expect(page.locator("h1")).to_contain_text("Not protected")
    network.links["lte"].change(rate=10e6, buffer=0.1)
    heal(network.routers["dsl"])


def test_loss_beyond_repair_is_in_the_first_line(lab, page):
    network = lab.network
    expect(page.locator("article")).to_have_count(3)
    for router in network.routers.values():  # every link loses the large packets, and stays up
        cut(router, "meta l4proto udp meta length > 1000")
    with Stream(network.hub, network.site, INNER_SITE, rate=50, flows=1, sizes=[100, 1200], linger=0):
        expect(page.locator("h1")).to_contain_text(
            re.compile(r"\d+ packets? lost so far, the last \d+ s ago")
        )
    for router in network.routers.values():
        heal(router)


def test_it_says_when_the_daemon_hangs_or_stops_and_recovers(lab, page):
    site, headline = lab.daemons.site, page.locator("h1")
    expect(page.locator("article")).to_have_count(3)
    site.process.send_signal(signal.SIGSTOP)
    expect(headline).to_contain_text("not answering")
    expect(page.locator("header")).to_contain_text(re.compile(r"What is below is \d+ s old"))
    site.stop(signal.SIGKILL)
    lab.daemons.hub.stop()
    site.start()
    expect(headline).to_contain_text("Down: no link reaches the hub. Nothing lost.")
    lab.daemons.hub.start()
    expect(headline).to_contain_text(PROTECTED)
    wait_until(lambda: PROTECTED in page.title(), "the tab to say so too")
