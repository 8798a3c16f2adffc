"""One small way to drive a page in headless Chromium and in Firefox, with real keys and clicks.

Playwright drives Chromium. It cannot drive the Firefox that Debian ships, so Marionette does.
A selector is CSS. With "frame " before it, it is sought in the report's frame.
"""

import io
import re
import shutil
import socket
import time
from contextlib import contextmanager

import pytest
from PIL import Image

CHROMIUM_FLAGS = [
    *("--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
FIREFOX_OFFLINE = {
    "network.dns.disabled": True,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.trr.mode": 5,
    "network.proxy.type": 0,
}
PATIENCE_S = 90


@contextmanager
def chromium(*flags):
    """Yield Playwright's browser, or skip the test."""
    playwright = pytest.importorskip("playwright.sync_api")
    names = ("chromium", "chromium-browser", "google-chrome")
    executable = next(filter(None, map(shutil.which, names)), None)
    if executable is None:
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        flags = [*CHROMIUM_FLAGS, *(flags or ["--disable-gpu"])]
        browser = driver.chromium.launch(executable_path=executable, args=flags)
        yield browser
        browser.close()


def eventually(check, seconds=PATIENCE_S):
    """Return what a function gives as soon as that is true."""
    end = time.monotonic() + seconds
    while not (value := check()):
        assert time.monotonic() < end, "the page never got there"
        time.sleep(0.03)
    return value


class Tab:
    """What both browsers do alike. A subclass opens, clicks, types, runs scripts and resizes."""

    def each(self, selector, expression):
        """Return an expression's value for each element `e` that matches."""
        inside = selector.startswith("frame ")
        script = f"(css) => [...document.querySelectorAll(css)].map((e) => {expression})"
        return self.run(script, selector.removeprefix("frame "), in_frame=inside)

    def texts(self, selector):
        """Return the text of each element that matches and can be seen."""
        seen = "e.checkVisibility({visibilityProperty: true}) ? e.innerText : null"
        return [" ".join(text.split()) for text in self.each(selector, seen) if text is not None]

    def text(self, selector):
        return " ".join(self.texts(selector))

    def box(self, selector):
        return self.each(selector, "e.getBoundingClientRect().toJSON()")[0]

    def fill(self, selector, text):
        self.click(selector)
        self.each(selector, "e.select()")
        self.type(text)

    def download(self, selector, folder):
        """Click a button, and move the file that it gives into a folder, beside any namesake."""
        given = self._downloaded(selector)
        names = (given.name, *(f"{given.stem} ({n}){given.suffix}" for n in range(1, 999)))
        return shutil.move(given, next(folder / n for n in names if not (folder / n).exists()))

    def warns_on_closing(self):
        event = "new Event('beforeunload', {cancelable: true})"
        return not self.run(f"() => window.dispatchEvent({event})")

    def overflow(self):
        """Return the pixels by which the page is wider than its window."""
        return self.each("html", "e.scrollWidth - e.clientWidth")[0]

    def picture(self):
        return Image.open(io.BytesIO(self._screenshot()))


class ChromiumTab(Tab):
    def __init__(self, browser, downloads):
        self.page, self._downloads, self.errors = browser.new_page(), downloads, []
        self.page.on("pageerror", lambda error: self.errors.append(error))
        self.page.on("dialog", lambda dialog: dialog.accept())

    def open(self, path):
        self.page.goto("about:blank")
        self.page.goto(path.as_uri())
        return self

    def resize(self, width, height):
        self.page.set_viewport_size({"width": width, "height": height})

    def run(self, function, argument=None, *, in_frame=False):
        place = self.page.query_selector("#page").content_frame() if in_frame else self.page
        return place.evaluate(function, argument)

    def click(self, selector):
        place = self.page.frame_locator("#page") if selector.startswith("frame ") else self.page
        place.locator(selector.removeprefix("frame ")).first.click()

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def type(self, text):
        self.page.keyboard.type(text)

    def upload(self, path):
        self.page.set_input_files("#file", path)

    def _downloaded(self, selector):
        with self.page.expect_download() as download:
            self.click(selector)
        download.value.save_as(path := self._downloads / download.value.suggested_filename)
        return path

    def _screenshot(self):
        return self.page.screenshot()


class FirefoxTab(Tab):
    errors = ()  # Marionette reports none

    def __init__(self, client, downloads):
        self.client, self._downloads = client, downloads

    def open(self, path):
        self.client.navigate("about:blank")
        self.client.navigate(path.as_uri())
        return self

    def resize(self, width, height):
        """A window is at least 500 pixels wide, so the page's own area is set instead."""
        self.client.set_window_rect(width=max(width, 500), height=height + 150)
        script = """const [style, width] = [gBrowser.selectedBrowser.style, arguments[0] + 'px'];
            Object.assign(style, {width, minWidth: width, maxWidth: width})"""
        with self.client.using_context("chrome"):
            self.client.execute_script(script, [width])
        eventually(lambda: self.run("() => innerWidth") == width)

    def run(self, function, argument=None, *, in_frame=False):
        with self._in_frame(in_frame):
            script = "return window.eval(arguments[0])(arguments[1])"  # to see the page's constants
            return self.client.execute_script(script, [function, argument], sandbox=None)

    def click(self, selector):
        with self._in_frame(selector.startswith("frame ")):
            css = selector.removeprefix("frame ")
            eventually(lambda: self.client.find_elements("css selector", css))[0].click()

    def press(self, *keys):
        from marionette_driver.keys import Keys

        named = (re.sub(r"(?<=[a-z])(?=[A-Z])", "_", key).upper() for key in keys)
        self.type(
            "".join(getattr(Keys, n) if len(k) > 1 else k for k, n in zip(keys, named, strict=True))
        )

    def type(self, text):
        self.client.actions.sequence("key", "keyboard").send_keys(text).perform()

    def upload(self, path):
        self.each("#file", "e.hidden = false")  # to type into
        self.client.find_element("id", "file").send_keys(str(path))

    def _downloaded(self, selector):
        self.click(selector)
        finished = lambda: [p for p in self._downloads.glob("*.tsv") if p.stat().st_size]  # noqa: E731
        return eventually(lambda: not any(self._downloads.glob("*.part")) and finished())[0]

    def _screenshot(self):
        return self.client.screenshot(format="binary", full=False)

    @contextmanager
    def _in_frame(self, wanted):
        if wanted:
            self.client.switch_to_frame(self.client.find_element("id", "page"))
        try:
            yield
        finally:
            if wanted:
                self.client.switch_to_frame()


@contextmanager
def tab_of(name, downloads):
    """Yield a tab of "chromium" or "firefox", whose downloads go into an empty folder."""
    if name == "chromium":
        with chromium() as browser:
            yield ChromiumTab(browser, downloads)
        return
    marionette = pytest.importorskip("marionette_driver.marionette")
    executable = shutil.which("firefox-esr") or shutil.which("firefox")
    if executable is None:
        pytest.skip("needs Firefox on the PATH")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    saving = {
        "browser.download.folderList": 2,
        "browser.download.dir": str(downloads),
        "browser.download.alwaysOpenPanel": False,
    }
    client = marionette.Marionette(
        bin=executable,
        port=port,
        headless=True,
        prefs=FIREFOX_OFFLINE | saving,
        app_args=["--remote-allow-system-access"],  # for `resize`
        gecko_log=str(downloads / "firefox.log"),
        startup_timeout=300,
    )
    client.start_session()
    try:
        yield FirefoxTab(client, downloads)
    finally:
        profile = client.instance.profile
        client.cleanup()
        profile.cleanup()
