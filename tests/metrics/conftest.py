import re

import pytest
from playwright.sync_api import expect

from support.browser import chromium


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=60_000)
    with chromium() as started:
        yield started


@pytest.fixture
def page(browser):
    """A page that must raise no error, break no content policy and show no broken number."""
    page, faults = browser.new_page(), []
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Failed to load resource" in line.text or faults.append(line.text))
    yield page
    assert not re.search(
        "NaN|undefined|Infinity|null", "".join(main.inner_html() for main in page.locator("main").all())
    )
    page.close()
    assert faults == []
