"""The system's Chromium."""

from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

from tests.support.environment import program


@contextmanager
def chromium():
    """Playwright runs an event loop in this thread, so use it with a real server, not the ORM."""
    # The shell is the same engine with no window, and takes a quarter less time.
    path = program("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield (launched := playwright.chromium.launch(executable_path=path))
        launched.close()


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    """The test fails if any page breaks the Content-Security-Policy or a script fails."""
    context, faults = browser.new_context(ignore_https_errors=True), []
    context.set_default_timeout(60_000)
    context.on("console", lambda m: "Content Security Policy" in m.text and faults.append(m.text))
    context.on("weberror", lambda error: faults.append(str(error.error)))
    yield context.new_page()
    context.close()
    assert faults == []
