"""Ratings in Firefox, whose storage and downloads differ from Chromium's."""

import shutil
import socket

import pytest
from mock_tasks import wait_until
from qa.phantoms import row_of

from mrseg.qa.review.ratings import with_ratings
from mrseg.reporting.report.build import write_report

OFFLINE = {
    "network.dns.disabled": True,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.trr.mode": 5,
    "network.proxy.type": 0,
}


@pytest.fixture
def firefox(tmp_path):
    marionette = pytest.importorskip("marionette_driver.marionette")
    executable = shutil.which("firefox-esr") or shutil.which("firefox")
    if executable is None:
        pytest.skip("needs Firefox on the PATH")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    downloads = {"browser.download.folderList": 2, "browser.download.dir": str(tmp_path)}
    client = marionette.Marionette(
        bin=executable,
        port=port,
        headless=True,
        prefs=OFFLINE | downloads,
        gecko_log=str(tmp_path / "firefox.log"),
        startup_timeout=300,
    )
    client.start_session()
    yield client
    profile = client.instance.profile
    client.cleanup()
    profile.cleanup()


@pytest.mark.slow
def test_firefox_keeps_exports_and_loads_ratings(firefox, tmp_path):
    from marionette_driver.keys import Keys

    def type_keys(*keys):
        firefox.actions.sequence("key", "keyboard").send_keys("".join(keys)).perform()

    def ratings():
        return [
            cell.text for cell in firefox.find_elements("css selector", ".scan td:nth-child(3)")
        ]

    rows = [row_of(name, size=1 + at / 100) for at, name in enumerate("abc")]
    firefox.navigate(write_report(tmp_path, rows).as_uri())
    type_keys("p", "f", "Größe", Keys.ENTER, "p", "u")
    firefox.refresh()
    assert ratings() == ["pass", "fail", ""]

    type_keys("s")
    wait_until(lambda: with_ratings(tmp_path, rows)[0][0].rating)
    rated, notices = with_ratings(tmp_path, rows)
    assert [row.rating for row in rated] == ["pass", "fail", ""] and not notices
    assert rated[1].ratings[0].note == "Größe"

    firefox.navigate(write_report(tmp_path / "copy", rows).as_uri())
    assert ratings() == ["", "", ""]
    firefox.execute_script("document.getElementById('file').hidden = false")  # to type into
    firefox.find_element("id", "file").send_keys(str(next(tmp_path.glob("ratings_*.tsv"))))
    wait_until(lambda: firefox.find_element("id", "loaded").text)
    assert ratings() == ["pass", "fail", ""]
