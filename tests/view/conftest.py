from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
PATIENCE_MS = 120_000


# Not for the session: playwright keeps an event loop running, which other tests cannot share.
@pytest.fixture(scope="module")
def browser(program):
    chromium = program("chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as driver:
        launched = driver.chromium.launch(executable_path=chromium, args=QUIET, timeout=PATIENCE_MS)
        with closing(launched):
            yield launched


@pytest.fixture
def page(browser):
    """Fails the test on any console error. `page.requested` lists the addresses it asked for."""
    with closing(browser.new_page(viewport={"width": 1280, "height": 800})) as page:
        page.errors, page.requested = [], []
        page.set_default_timeout(PATIENCE_MS)
        page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.requested.append(request.url))
        yield page
        assert page.errors == []
