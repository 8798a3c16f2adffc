"""Draw the manual's pictures into docs/pictures, from public scans that may be shown.

    python scripts/site/pictures.py DATA WORK

DATA has the reference scans that data/README.md credits. The results are kept in the folder WORK,
so a second run only draws. It needs Playwright and Chromium.
"""

import contextlib
import io
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import Page, sync_playwright

import mrseg
import mrseg.qa
from mrseg.cohort import run_batch
from mrseg.norms.model import fit_norms
from mrseg.reporting.files import norms_for, row_and_norms
from mrseg.reporting.person.page import page_html
from mrseg.reporting.protocol import subject_of
from mrseg.study.flags import read_person

DOCS = Path(__file__).resolve().parents[2] / "docs"
HEADS = {
    "colin27": "heads/colin27_T1w.nii.gz",
    "forrest": "heads/forrest_T1w.nii.gz",
    "aomic-0001": "freesurfer/aomic-0001/T1w.mgz",
}


def keep(name: str, png: bytes) -> None:
    """Write a picture as a JPEG that is no wider than the manual needs."""
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.thumbnail((1280, 1280))
    picture.save(DOCS / "pictures" / f"{name}.jpg", quality=80)


def keep_figure(name: str, figure: Figure) -> None:
    """Write a matplotlib figure as one of the manual's pictures."""
    figure.savefig(file := io.BytesIO(), format="png")
    keep(name, file.getvalue())


def keep_page(name: str, page: Page, path: Path, *buttons: str, height: int = 720) -> None:
    """Open a page, click the buttons with these texts, and write what its window shows."""
    page.set_viewport_size({"width": 1280, "height": height})
    page.goto(path.as_uri())
    for text in buttons:
        page.get_by_role("button", name=text, exact=True).first.click()
    page.wait_for_load_state("networkidle")
    keep(name, page.screenshot())


def person_page(result: mrseg.Segmentation, path: Path) -> Path:
    """Write a result's page against made-up controls, who are its own measures with scatter."""
    rng, person = np.random.default_rng(0), subject_of(row_and_norms(result)[0])
    controls = []
    for number, age in enumerate(np.linspace(20, 85, 80)):
        measures = []
        for each in person.measures:
            is_fluid = re.search("csf|vent", each.region, re.IGNORECASE)
            slope = 0 if each.region in ("icv", "total") else 0.01 if is_fluid else -0.002
            factor = np.exp(slope * (age - 45) + rng.normal(0, 0.12 if is_fluid else 0.04))
            measures.append(each._replace(value=each.value * factor))
        sex = "FM"[number % 2]
        controls.append(replace(person, id=str(number), age=age, sex=sex, measures=tuple(measures)))
    facts = read_person([""], years=None, age="40", sex="M").scans[0]
    result = replace(result, norms_used=norms_for(facts, fit_norms(controls)[0]))
    row, norms = row_and_norms(result)
    path.write_text("<!doctype html>" + page_html(result.stem, [row], norms, result), "utf-8")
    return path


def study_figure(work: Path) -> None:
    """Run the tutorial's own code on a table of made-up people."""
    rng, rows = np.random.default_rng(0), []
    for number in range(60):
        group, age, icv = (
            ["control", "patient"][number % 2],
            rng.uniform(55, 85),
            rng.normal(1500, 120),
        )
        both = icv / 190 * (1 - 0.005 * (age - 70)) * rng.normal(0.92 if number % 2 else 1, 0.05)
        person = {"id": number, "group": group, "age": age, "sex": rng.choice(["F", "M"])}
        values = {"Hippocampus": both, "icv": icv}
        rows += [person | {"region": region, "value": value} for region, value in values.items()]
    (work / "results").mkdir(exist_ok=True)
    table = pd.DataFrame(rows).assign(measure="volume", rating="pass")
    table.to_csv(work / "results/measures.tsv", sep="\t")
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "study.md").read_text("utf-8"), re.DOTALL)
    with contextlib.chdir(work):
        exec("\n".join(blocks), {})
    plt.savefig(DOCS / "pictures/study.png", dpi=90)


def main(data: Path, work: Path) -> None:
    """Segment the scans, unless that is done, and draw every picture."""
    work.mkdir(parents=True, exist_ok=True)
    rows = "".join(f"{name},{data / path}\n" for name, path in HEADS.items())
    (work / "heads.csv").write_text("id,image\n" + rows)
    run_batch(work / "heads.csv", work / "cohort", cortex=True, mni=True)
    if not (work / "visits").exists():
        ms12 = data / "followup/ms12"
        scans = [[ms12 / f"ses-{n}_{kind}.nii.gz" for kind in ("FLAIR", "T1w")] for n in (1, 2)]
        for visit in mrseg.longitudinal(scans, lesions=True, years=[0, 0.22]):
            visit.save(work / "visits")
    (colin,), patient = mrseg.load(work / "cohort/colin27"), mrseg.load(work / "visits")[-1]

    keep_figure("structures", colin.plot("structures", slices={"z": [-16, -4, 8, 20]}))
    keep_figure("surfaces", colin.plot("surfaces", slices={"y": [-60, -20, 20]}))
    keep_figure("lesions", patient.plot("lesions", slices={"z": [52, 58, 64, 70]}))
    plain = mrseg.segment(colin.scan, mask=colin.mask, model="plain")
    keep_figure("compare", mrseg.qa.compare(colin, plain).plot())
    keep_figure("figure", mrseg.segment(data / HEADS["colin27"]).plot())
    study_figure(work)
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        keep_page("report", page, work / "cohort/report.html", "surfaces")
        keep_page("hippocampi", page, work / "cohort/report.html", "hippocampi")
        keep_page("change", page, next(work.glob("visits/*_change.html")), height=1000)
        keep_page("person", page, person_page(colin, work / "person.html"), height=1500)


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
