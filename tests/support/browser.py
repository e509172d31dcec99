"""Chromium, for the tests of pages."""

import os
import shutil
from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

from tests.support.yard import needs

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
FLAGS += ["--host-resolver-rules=MAP *.test 127.0.0.1, MAP *.lan 127.0.0.1"]

needs_chromium = needs(CHROMIUM, "install Chromium, or set CHROMIUM")
expect.set_options(timeout=20_000)


@asynccontextmanager
async def watched_page(home="http://127.0.0."):
    """Fails for a script's error, a dialog, or a request that does not begin with `home`."""
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        page, faults = await browser.new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on("console", lambda m: "Content Security Policy" in m.text and faults.append(m.text))
        page.on("request", lambda r: r.url.startswith(home) or faults.append(r.url))
        yield page
        await browser.close()
    assert not faults


async def turn_to(page, name):
    await page.get_by_role("navigation").get_by_role("link", name=name).click()
    await expect(page.locator(f"#{name.lower()}-page")).to_be_visible()


def row(page, model):
    """A model's row on the page that is shown."""
    return page.locator(
        ":is(#models tr, #loaded li):visible", has=page.get_by_text(model, exact=True)
    )
