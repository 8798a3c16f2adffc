"""The NiiVue viewer as a reader uses it: in JupyterLab, in Chromium, without a network."""

import io
import os
import re
import secrets
import socket
import subprocess
import sys
from urllib.parse import urlparse

import nibabel as nib
import numpy as np
import pytest
from browsers import chromium, eventually
from PIL import Image

import mrseg

pytestmark = pytest.mark.slow

CELL = "import mrseg, mrseg.qa\nmrseg.qa.view(mrseg.load('out')[0])"
DRAWING_S = 240  # without a GPU, one picture with the surfaces takes half a minute on busy cores


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """The sample at 1.5 mm, with its axes in another order. Its hippocampus is the result's."""
    pytest.importorskip("ipyniivue")
    from made_up_scans import small_sample

    folder = tmp_path_factory.mktemp("lab")
    scan = small_sample(1.5).as_reoriented([[1, -1], [2, 1], [0, -1]])
    found = mrseg.segment(scan, cortex=True, figure=False)
    found.save(folder / "out")
    return folder, found


@pytest.fixture(scope="module")
def page(result):
    nbformat, _ = pytest.importorskip("nbformat"), pytest.importorskip("jupyterlab")
    folder, token = result[0], secrets.token_hex()
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, folder / "look.ipynb")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flags = [
        *("--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}"),
        *(f"--IdentityProvider.token={token}", "--LabApp.news_url=None"),
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    own = {f"JUPYTER_{kind}_DIR": str(folder / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    with (
        (folder / "lab.log").open("w") as log,
        chromium("--use-angle=swiftshader", "--enable-unsafe-swiftshader") as browser,
    ):
        command = [sys.executable, "-m", "jupyterlab", *flags]
        server = subprocess.Popen(command, cwd=folder, env=os.environ | own, stderr=log, stdout=log)
        try:
            eventually(lambda: "is running at" in (folder / "lab.log").read_text())
            page, hosts = browser.new_page(viewport={"width": 1500, "height": 1000}), set()
            page.set_default_timeout(1000 * DRAWING_S)
            page.on("request", lambda request: hosts.add(urlparse(request.url).hostname))
            page.goto(f"http://127.0.0.1:{port}/lab/tree/look.ipynb?token={token}")
            # Before its kernel is ready, JupyterLab drops the keys or asks which kernel to use.
            # The status bar tells when that is: the toolbar's circle says "idle" from the start.
            page.locator("#jp-main-statusbar").get_by_text("| Idle").wait_for()
            page.click(".jp-Cell .cm-content")
            page.keyboard.press("Control+Enter")
            page.wait_for_selector(".jp-OutputArea canvas")
            eventually(lambda: seen(page).mean() > 25, DRAWING_S)
            yield page
            assert hosts <= {"127.0.0.1", None}
        finally:
            server.terminate()
            server.wait(60)


def seen(page):
    picture = Image.open(io.BytesIO(page.locator(".jp-OutputArea canvas").screenshot()))
    return np.asarray(picture.convert("RGB"), int)


def readout(page):
    return " ".join(
        page.locator(".jp-OutputArea .jupyter-widgets.widget-label").all_text_contents()
    )


def slide(page, name, value):
    field = page.locator(".widget-slider", has_text=name).locator(".widget-readout")
    field.fill(value)
    field.press("Enter")


def hippocampus_in(pixels):
    """The pixels that have its yellow over the scan."""
    red, green, blue = np.moveaxis(pixels, -1, 0)
    return np.argwhere((np.abs(red - green) < 8) & (red - blue > 70))


def test_a_click_on_the_hippocampus_names_it(page, result):
    canvas = page.locator(".jp-OutputArea canvas")
    assert "Hippocampus" in page.text_content(".jp-OutputArea .widget-html:last-child")
    box = canvas.bounding_box()
    found = hippocampus_in(seen(page))  # in the coronal slice, with the head's left on the left
    found = found[found[:, 1] < found[:, 1].mean()]
    y, x = found[np.abs(found - np.median(found, axis=0)).sum(axis=1).argmin()].tolist()
    canvas.click(position={"x": x, "y": y})
    eventually(lambda: "Left-Hippocampus" in readout(page).partition("Under")[0])
    mm = [float(each) for each in re.findall(r"\b[xyz] (-?[\d.]+)", readout(page))]
    structures = result[1].structures
    own = nib.affines.apply_affine(structures.affine, np.argwhere(structures.get_fdata() == 17))
    assert np.linalg.norm(own - mm, axis=1).min() < 1.5 and mm[0] < -10
    page.mouse.move(box["x"] + x + 1, box["y"] + y)
    eventually(lambda: "Left-Hippocampus" in readout(page).partition("Under the pointer")[2])

    before = len(hippocampus_in(seen(page)))
    slide(page, "zoom", "3")
    eventually(lambda: len(hippocampus_in(seen(page))) > 4 * before)
    slide(page, "zoom", "1")
    eventually(lambda: len(hippocampus_in(seen(page))) < 2 * before)

    page.mouse.move(box["x"] + x, box["y"] + y)
    page.mouse.wheel(0, 100)
    eventually(lambda: f"y {mm[1]:.1f}" not in readout(page))

    def height():
        """That of the hippocampus in the coronal slice."""
        return hippocampus_in(seen(page)[:, x - 20 : x + 20])[:, 0].mean()

    before = height()
    page.keyboard.down("Shift")
    page.mouse.down()

    def pans():
        """NiiVue drops a drag that ends before it has been drawn, which is slow without a GPU."""
        page.mouse.move(box["x"] + x, box["y"] + y - 59)
        page.mouse.move(box["x"] + x, box["y"] + y - 60)
        return height() < before - 15

    eventually(pans, 60)
    page.mouse.up()
    page.keyboard.up("Shift")


def test_the_layers_and_the_window_change_the_slices(page):
    def coloured():
        return (np.ptp(seen(page), axis=-1) > 60).mean()

    def red():
        pixels = seen(page)
        return (pixels[..., 0] - pixels[..., 1:].max(axis=-1) > 80).mean()

    page.get_by_label("structures").uncheck()
    eventually(lambda: coloured() < 0.015 and red() == 0)
    bright = seen(page).mean()
    slide(page, "window", "60 – 110")
    eventually(lambda: abs(seen(page).mean() - bright) > 3)
    page.get_by_label("surfaces").check()
    eventually(lambda: red() > 0.003, DRAWING_S)
    assert "pial surface" in page.text_content(".jp-OutputArea .widget-html:last-child")
    page.get_by_label("tissues").check()
    eventually(lambda: coloured() > 0.15, DRAWING_S)
