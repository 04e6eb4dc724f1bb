"""Headless Chromium."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from .servers import need


@contextmanager
def chromium(*arguments):
    program = need("chromium", "chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--disable-gpu", "--disable-quic", *arguments]
        )
