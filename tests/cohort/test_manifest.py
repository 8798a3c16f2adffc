import os

import pytest

from mrseg.cohort.finding.manifest import read_manifest
from mrseg.cohort.options import RunOptions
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
        return read_manifest(str(tmp_path / "list.csv"), shared, read.notices, RunOptions())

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


@pytest.mark.parametrize("cell", ["scans", "scans/", "exam.zip", "/mnt/unplugged/7"])
def test_nor_is_a_column_of_dicom(read, cell):
    (scan,) = read(f"id,image,flair,group\n1,scans/a.nii,{cell},scans\n")
    assert ["'flair'" in notice for notice in read.notices] == [True]
    assert [(column.heading, cell) for column, cell in scan.listing.cells.items()] == [
        ("group", "scans")
    ]


@pytest.mark.parametrize("heading", ["prior_WM", "prior_fat"])
@pytest.mark.parametrize("cell", ["w.ni.gz", "w.nii.gx", "w.ni"])
def test_a_mistyped_prior_is_still_a_prior(read, heading, cell):
    (scan,) = read(f"id,image,prior_CSF,prior_GM,{heading}\n1,a.nii,c.nii,g.nii,{cell}\n")
    assert [*map(os.path.basename, scan.inputs.priors.values())] == ["c.nii", "g.nii", cell]


def test_a_rows_own_files_come_before_those_for_all(read):
    first, second = read(CLEAN, shared=Inputs("", mask="/all.nii"))
    assert (first.inputs.mask, os.path.basename(second.inputs.mask)) == ("/all.nii", "m.nii")


def test_priors_come_from_columns(read):
    (scan,) = read("id,image,prior_GM,prior_Fat,prior_stroke\n1,a.nii,g.nii,f.nii,no\n")
    assert list(scan.inputs.priors) == ["GM", "fat"]


@pytest.mark.parametrize(
    ("header", "first", "second", "ids"),
    [
        *(
            (f"name,{heading},image", "Ann Lee,P1", "Bo Li,P2", ["P1", "P2"])
            for heading in ("patient_id", "PTID", "sub", "Study ID", "BraTS21ID")
        ),
        ("id,kind,group,x,image", "1,T1,patient,visit", "2,T1,case,", ["1", "2"]),
        ("name,site_id,t1_path", "a1,X", "b1,X", ["a1", "b1"]),
        ("name,site_id,t1_path", "Ann,X", "Bo,X", ["", ""]),
        (
            "participant_id,session_id,image",
            "sub-1,ses-a",
            "sub-1,ses-b",
            ["sub-1_ses-a", "sub-1_ses-b"],
        ),
        ("participant_id,session_id,image", "sub-1,ses-a", "sub-2,ses-a", ["sub-1", "sub-2"]),
        ("subject,visit,run,NIfTI file", "7,bl,1", "7,bl,2", ["7_bl_1", "7_bl_2"]),
    ],
)
def test_which_columns_give_the_id(read, header, first, second, ids):
    scans = read(f"{header}\n{first},scans/a.nii\n{second},scans/t2.nii\n")
    assert [scan.id for scan in scans] == ids
    assert [os.path.basename(scan.image) for scan in scans] == ["a.nii", "t2.nii"]


@pytest.mark.parametrize("line", ["{}\n", '"{}"\r\n', "{},,\n", "# a list, by hand\n\n{}\n"])
def test_a_bare_list_of_paths(read, tmp_path, line):
    names = ["a.nii", "é b.nii", "absent.nii"]
    scans = read("".join(line.format(f"scans/{name}") for name in names))
    assert in_short(scans, tmp_path) == [("", name, [], None) for name in names]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,scans/a.nii\n2,scans/t2.nii\n", "no header"),
        ("1,scans/a.nii\nid,image\nz,scans/t2.nii\n", "above its header, on line 1"),
    ],
)
def test_no_row_is_lost_to_a_missing_or_misplaced_header(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("headings", ["channel,channel", "channel,"])
def test_images_under_a_repeated_or_empty_heading_get_a_notice(read, headings):
    read(f"image,{headings}\nscans/a.nii,scans/t2.nii,scans/fl.nii\n")
    assert ["column 3" in notice for notice in read.notices] == [True]
