import csv
import json
import pickle
import re
from dataclasses import replace
from pathlib import Path
from typing import get_args

import pytest
from made_up_result import made_up_record

import mrseg
from mrseg.cohort import summarize
from mrseg.io.results.saving import save
from mrseg.warning_codes import Code, CodedWarning

TESTS = Path(__file__).parent
# Every warning that release 1 can put in a result, with X for the parts that vary.
RELEASE_1 = [
    line.split("\t") for line in (TESTS / "release1_warnings.tsv").read_text().splitlines()
]


def test_the_manual_explains_every_code_and_no_other():
    page = (TESTS.parent / "docs" / "warnings.md").read_text()
    section = page.split("\n## Warnings\n")[1].split("\n## ")[0]
    first_cells = " ".join(re.findall(r"^\|(.*?)\|", section, re.MULTILINE))
    assert sorted(re.findall(r"`([a-z0-9_]+)`", first_cells)) == sorted(get_args(Code))


def test_no_code_of_release_1_is_lost():
    assert {code for code, _ in RELEASE_1} <= set(get_args(Code))


def test_a_doubt_survives_pickling():
    doubt = pickle.loads(pickle.dumps(CodedWarning("empty_class", "Any words.")))
    assert (doubt, doubt.code) == ("Any words.", "empty_class")


def test_a_result_holds_plain_texts_and_keeps_their_codes():
    record = made_up_record(
        warnings=(CodedWarning("empty_class", "A."), CodedWarning("csf_assumed", "B."))
    )
    record = pickle.loads(pickle.dumps(replace(record, warnings=("Mine.", record.warnings[1]))))
    assert [type(text) for text in record.warnings] == [str, str]
    assert record.warning_codes == ("other", "csf_assumed")


@pytest.mark.parametrize("release_1", [False, True])
def test_codes_reach_the_loaded_result_and_the_table(tmp_path, release_1):
    codes, texts = zip(*RELEASE_1, strict=True)
    if not release_1:  # the codes must not depend on the wording
        texts = tuple(f"Reworded {number}." for number in range(len(codes)))
    path = save(made_up_record(warnings=tuple(map(CodedWarning, codes, texts))), tmp_path)[
        "sidecar"
    ]
    document = json.loads(path.read_text())
    assert tuple(document.pop("warning_codes")) == codes
    if release_1:
        path.write_text(json.dumps(document))

    (result,) = mrseg.load(tmp_path)
    assert (result.warnings, result.warning_codes) == (texts, codes)
    summarize(tmp_path)
    (row,) = csv.DictReader((tmp_path / "volumes.tsv").read_text().splitlines(), delimiter="\t")
    assert row["warning_codes"] == " | ".join(codes)
