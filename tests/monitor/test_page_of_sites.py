"""The status page of a real hub with many sites."""

import re

import pytest
from playwright.sync_api import expect

from smated.lab import Network
from smated.lab.many_sites import ManySites
from tests.monitor.browser import chromium_on, watched_page

pytestmark = [pytest.mark.root, pytest.mark.programs("chromium")]

ODD_NAME = "<b>R&D #1</b>"


def test_the_sites_come_first_with_the_worst_on_top_and_one_can_be_chosen():
    with Network({"dsl": None, "lte": None}) as network, chromium_on(network.hub) as browser:
        sites = ManySites(network, range(3))
        sites.hub.config["site"][1]["name"] = ODD_NAME
        sites.start_hub()
        for number in (0, 1):
            sites.site(number).start()
        with watched_page(browser) as page:
            expect(page.locator("h1")).to_contain_text("2 of 3 sites protected, 1 down. Nothing lost.")
            expect(page.locator("h2").first).to_have_text("Sites")
            expect(page.locator("#sites tbody th")).to_have_text(["site2", "site0", ODD_NAME])
            page.get_by_role("link", name="site2").click()
            expect(page.locator("#site")).to_contain_text(re.compile("site2.*waiting for the site"))
            page.get_by_role("link", name=ODD_NAME).click()
            expect(page.locator("#site h2")).to_have_text(f"Site {ODD_NAME}")
            expect(page.locator("article h3")).to_have_text(["dsl✓up", "lte✓up"])
            expect(page.locator(".timeline b").first).to_have_text("The tunnel")
            network.hub.run("ip link del site1")
            expect(page.locator("#site")).to_contain_text("Out of service")
