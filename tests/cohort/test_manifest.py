import os

import pytest

from mrseg.cohort.manifest import read_manifest
from mrseg.errors import InputError
from mrseg.settings import Inputs

CLEAN = """id,image,channels,mask
007,scans/a.nii,,
Zoë,scans/é b.nii,scans/t2.nii scans/fl.nii,scans/m.nii
"""
EXPECTED = [
    ("007", "a.nii", [], None),
    ("Zoë", "é b.nii", ["t2.nii", "fl.nii"], "m.nii"),
]
SHARED = Inputs("")


@pytest.fixture
def read(tmp_path):
    (tmp_path / "scans").mkdir()
    for name in "a.nii", "é b.nii", "t2.nii", "fl.nii", "m.nii":
        (tmp_path / "scans" / name).touch()

    def read(text, encoding="utf-8", shared=SHARED):
        (tmp_path / "list.csv").write_bytes(text.encode(encoding))
        read.notices = []
        return read_manifest(str(tmp_path / "list.csv"), shared, read.notices)

    return read


def in_short(scans, folder):
    def name(path):
        return path and os.path.relpath(path, folder / "scans")

    return [
        (s.id, name(s.image), [*map(name, s.inputs.channels)], name(s.inputs.mask)) for s in scans
    ]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "mac_roman", "cp850"]
)
def test_encodings(read, tmp_path, encoding):
    assert in_short(read(CLEAN, encoding), tmp_path) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";").replace("\n", "\r\n"),
        CLEAN.replace(",", "\t").replace(".nii scans", ".nii, scans"),
        CLEAN.replace(".nii scans", ".nii;scans"),
        CLEAN.replace("/", "\\"),
        CLEAN.replace("scans/", "./scans/../scans/"),
        CLEAN.replace("é", "e\u0301").replace("ë", "e\u0308"),
        CLEAN.replace("a.nii,,", "a.nii,NA,n/a"),
        "Our study,,,\n\n" + CLEAN.replace("\n", "\n,,,\n"),
        CLEAN.replace("id,image,channels,mask", " Participant_ID ,T1w,CHANNEL,Brain Mask"),
        "age,Channel 10,mask,Channel 2,path,ID\n70,,,,scans/a.nii,007\n"
        "71,scans/fl.nii,scans/m.nii,scans/t2.nii,scans/é b.nii,Zoë\n",
    ],
)
def test_spellings(read, tmp_path, text):
    assert in_short(read(text), tmp_path) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "007,scans/t2.nii,,\n", "'007' twice, on lines 2 and 4"),
        (CLEAN + ",scans/t2.nii,,\n", "no id on line 4"),
        ("id,age\n1,70\n", "image"),
    ],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_row_without_an_image_fails_alone(read):
    assert ["no image on line 4" in scan.fault for scan in read(CLEAN + "9,,,\n")] == [0, 0, 1]


def test_a_column_of_images_is_not_ignored_in_silence(read):
    read("id,image,flair\n1,scans/a.nii,scans/fl.nii\n")
    assert ["'flair'" in notice for notice in read.notices] == [True]


def test_a_rows_own_files_come_before_those_for_all(read):
    first, second = read(CLEAN, shared=Inputs("", mask="/all.nii"))
    assert (first.inputs.mask, os.path.basename(second.inputs.mask)) == ("/all.nii", "m.nii")


def test_priors_come_from_columns(read):
    (scan,) = read("id,image,prior_GM,prior_Fat,prior_stroke\n1,a.nii,g.nii,f.nii,no\n")
    assert list(scan.inputs.priors) == ["GM", "fat"]
