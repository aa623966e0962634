"""Photograph the status page of a real tunnel. As root, after `make test`:

.venv/bin/python -m scripts.draw_page [FOLDER]

Without a folder it replaces the README's picture. With one, it also takes a phone's views there.
"""

import sys
import time
from pathlib import Path

from smated.lab import INNER_HUB, INNER_SITE, Daemons, Network, Stream
from smated.lab.conditions import PROFILES
from tests.monitor.browser import ADDRESS, chromium_on

IMAGES = Path(__file__).parents[1] / "docs/images"
VOICE = {"name": "voice", "dscp": ["EF"], "protect": 1}
EXPEDITED = 46
# How long each scene lasts, and the link that is cut during it.
SCENES = ((15, None), (12, "dsl"), (20, None), (13, "lte"))


def play(network):
    for seconds, name in SCENES:
        for each, link in network.links.items():
            link.change(cut=each == name)
        time.sleep(seconds)


def photograph_phone(page, folder):
    page.set_viewport_size({"width": 360, "height": 700})
    page.emulate_media(color_scheme="dark")
    page.screenshot(path=folder / "phone-dark.png", full_page=True)
    page.emulate_media(color_scheme="light")
    page.evaluate("document.documentElement.style.filter = 'grayscale(1)'")
    page.screenshot(path=folder / "phone-grey.png", full_page=True)


def main(folder=None):
    with (
        Network(PROFILES) as network,
        Daemons(network, protect=1, classes=[VOICE]),
        chromium_on(network.site) as browser,
        Stream(network.site, network.hub, INNER_HUB, rate=50, flows=1, sizes=[172], dscp=EXPEDITED),
        Stream(network.hub, network.site, INNER_SITE, rate=50, flows=1, sizes=[172], dscp=EXPEDITED),
        Stream(network.site, network.hub, INNER_HUB, rate=100, sizes=[1200]),
        Stream(network.hub, network.site, INNER_SITE, rate=300, sizes=[1200]),
    ):
        page = browser.new_page(viewport={"width": 1120, "height": 600}, device_scale_factor=1.5)
        page.goto(ADDRESS)
        play(network)
        page.screenshot(path=Path(folder or IMAGES, "page.png"), full_page=True)
        if folder:
            photograph_phone(page, Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
