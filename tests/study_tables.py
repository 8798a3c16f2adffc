"""Manifests and BIDS data sets written from short texts, and what mrseg reads of them."""

import json
from dataclasses import replace

from stand_in import write_numbers

from mrseg.cohort.finding.manifest import read_manifest
from mrseg.cohort.options import RunOptions
from mrseg.cohort.people import read_cohort
from mrseg.cohort.running.ledger import Ledger
from mrseg.settings import Inputs
from mrseg.study.participants import Participants


def read_file(path, **options):
    """What a run reads of a manifest, with the scans in the order of its rows."""
    options, notices = RunOptions(**options), []
    scans = read_manifest(str(path), Inputs(""), notices, options)
    cohort = read_cohort(scans, Ledger(path.with_name("out")), Participants(), options)
    in_rows = sorted(cohort.scans, key=lambda scan: scan.listing.line)
    return replace(cohort, scans=in_rows, notices=notices + cohort.notices)


def write_manifest(folder, header, *rows):
    """Cells are separated by |, and row n gets the image n.nii, which holds 1000 - 10 n."""
    lines = [f"{header}|image", *(f"{row}|{at}.nii" for at, row in enumerate(rows))]
    (folder / "list.tsv").write_text("\n".join(lines).replace("|", "\t"), encoding="utf-8")
    write_numbers(folder, **{str(at): 1000 - 10 * at for at in range(len(rows))})
    return folder / "list.tsv"


def write_bids(root, labels, **files):
    """sub-01 loses 1% from each of the `labels` to the next. `files` are named without sub-01."""
    for at, label in enumerate(labels.split()):
        anat = root / f"sub-01/ses-{label}/anat"
        anat.mkdir(parents=True)
        write_numbers(anat, **{f"sub-01_ses-{label}_T1w": 1000 * 0.99**at})
    for name, content in files.items():
        kind, _, label = name.partition("_")
        ending = ".json" if isinstance(content, dict) else ".tsv"
        if kind == "participants":
            path = root / kind
        elif kind == "sessions":
            path = root / "sub-01/sub-01_sessions"
        elif kind == "scans":
            path = root / f"sub-01/ses-{label}/sub-01_ses-{label}_scans"
            content = f"filename|acq_time\nanat/sub-01_ses-{label}_T1w.nii|{content}"
        else:
            path = root / f"sub-01/ses-{label}/anat/sub-01_ses-{label}_T1w"
        text = json.dumps(content) if ending == ".json" else content.replace("|", "\t")
        path.with_suffix(ending).write_text(text, encoding="utf-8")
    return root
