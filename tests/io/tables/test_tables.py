"""Tables as people and spreadsheets save them."""

import csv
import io
import os
import threading
import time
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrseg.errors import InputError
from mrseg.io.tables.games import read_games
from mrseg.io.tables.label_names import read_label_names
from mrseg.io.tables.read import read_table

CLEAN = "id,image\n007,a.nii\nZoë,b c.nii\n"
ROWS = [{"image": "a.nii", "id": "007", "mask": ""}, {"image": "b c.nii", "id": "Zoë", "mask": ""}]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "scans.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        optional = {"id": ["participant_id"], "mask": []}
        return read_table(path, required={"image": ["scan"]}, optional=optional, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.replace(",", separator) for separator in (",", "\t", ";", "|", " , ", ",\xa0")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",,\n", "\n\n,\n \n")),
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-32", "utf-16-le", "utf-16-be")
        ),
        "sep=;\n" + CLEAN.replace(",", ";"),
        '"sep=:"\n' + CLEAN.replace(",", ":"),
        "Scans, 2024; second wave\n\n" + CLEAN,
        "Scan\n" + CLEAN,
        '"Scans of\nwave 2",\n' + CLEAN,
        "# made by hand\n" + CLEAN + "# the end\n",
        CLEAN.replace("id,image", " Participant ID ,SCAN"),
        CLEAN.replace("id,image", "#id,image"),
        CLEAN.replace("Zoë", "id,image\nZoë"),
        CLEAN.replace("007", '="007"'),
        CLEAN.replace("007", '"=""007"""'),
        CLEAN.rstrip(),
        CLEAN + "# 2,b.nii\n# left out, as agreed, in May\n#todo\n",
        "# image,id\n" + CLEAN,
        CLEAN.replace("Zoë", "ID,Image\nZoë"),
        f"```csv\n{CLEAN}```\n",
        CLEAN + "\x1a",
        ',"id", "image"\n0,"007","a.nii"\n1,"Zoë", "b c.nii"\n',
        'id;image;note\n007;a.nii;"two\nlines, with; all"\nZoë;b c.nii\n',
        "id\tsite\timage\n007\t\ta.nii\nZoë\tx\tb c.nii\n",
    ],
)
def test_variant_gives_the_same_rows(read, content):
    table = read(content)
    assert table == ROWS
    assert (table.columns, table.warnings) == (("image", "id"), ())


def test_rows_know_their_line_and_other_cells(read):
    table = read('Title\n\nimage,Channel 2\na.nii,"x\ny"\n\nb.nii,t2.nii\n')
    assert [(row.line, row.others["channel2"]) for row in table] == [(4, "x\ny"), (7, "t2.nii")]


def test_one_column_may_hold_commas(read):
    assert [row["image"] for row in read('image\na,b.nii\n"c;d.nii"\n')] == ["a,b.nii", "c;d.nii"]


def test_a_quoted_hash_is_data(read):
    assert read('id,image\n"#2",b.nii\n')[0]["id"] == "#2"


def test_the_better_heading_wins(read):
    assert read("scan,image\n1,a.nii\n")[0]["image"] == "a.nii"


CELLS = st.text(st.sampled_from("ab0 ,;|\t\"'é中#"), min_size=1).map(lambda cell: f"x{cell}x")


@given(st.lists(st.tuples(CELLS, CELLS), min_size=1), st.sampled_from(",;|\t"), st.booleans())
def test_what_csv_writes_comes_back(tmp_path_factory, rows, separator, quote_all):
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([("p", "q"), *rows])
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_bytes(text.getvalue().encode())
    assert [(row["p"], row["q"]) for row in read_table(path, required=("p", "q"))] == rows


def test_western_text_is_read_with_a_warning(read):
    table = read(CLEAN.encode("cp1252"))
    assert (table, table.encoding) == (ROWS, "cp1252")
    assert "Windows-1252, in which line 3 has 'ë'" in table.warnings[0]
    assert "--encoding" in table.warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["Søren", "Muñoz", "é", "ÅÄÖ", "µ±°", "é$%^&*()" * 30])
def test_short_files_are_spelt_rightly(read, name, encoding):
    for end in "", "\n":  # an even number of bytes may pass for UTF-16
        table = read(f"image\n{name}{end}".encode(encoding))
        assert (table[0]["image"], table.encoding) == (name, encoding.removesuffix("-sig"))
        assert len(table.warnings) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("name", "code_page"),
    [("Иванов", "cp1251"), ("Müller", "mac_roman"), ("Wałęsa", "cp1250"), ("山田", "cp932")],
)
def test_other_code_pages_are_read_when_named_and_never_misread_in_silence(read, name, code_page):
    content = f"image\n{name}\n".encode(code_page)
    table = read(content, encoding=code_page)
    assert (table[0]["image"], table.warnings) == (name, ())
    assert "--encoding" in read(content).warnings[0]


def test_a_mixture_of_encodings_is_warned_of(read):
    assert "line 3 has 'Ã«'" in read(CLEAN.encode() + "Zoë,c.nii\n".encode("cp1252")).warnings[0]


@pytest.mark.parametrize(
    ("saved_as", "named", "words"),
    [
        ("cp1252", "klingon", "no known encoding"),
        ("cp1252", "hex", "no known encoding"),
        ("cp1252", "utf-8", "not in utf-8"),
        ("utf-16", "cp1252", "not in cp1252"),
        ("utf-8-sig", "cp1252", "not in cp1252"),
    ],
)
def test_a_wrong_encoding_is_refused(read, saved_as, named, words):
    with pytest.raises(InputError, match=rf"scans\.csv .*{words}.*--encoding"):
        read(CLEAN.encode(saved_as), encoding=named)


@pytest.mark.parametrize("separator", ",\t;")
def test_a_table_of_12000_columns_is_read(read, separator):
    names = [f"thickness_of_vertex_{number}" for number in range(12_000)]
    rows = [*names, "image"], [*map(str, range(12_000)), "a.nii"]
    (row,) = read("\n".join(map(separator.join, rows)))
    assert (row["image"], row.others["thicknessofvertex11999"]) == ("a.nii", "11999")


@pytest.mark.parametrize("unit", [" ", "1", "1 ", "#", "\u0301\u0316", "_"])
def test_a_very_long_cell_takes_no_quadratic_time(tmp_path, unit):
    cell = "1" + unit * (120_000 // len(unit)) + "x"
    (tmp_path / "games.csv").write_text(f"winner,loser,note\nA,{cell},{cell}\n", "utf-8")
    (tmp_path / "names.txt").write_text(f"1 {cell * 3}\n", "utf-8")
    start = time.process_time()
    with suppress(InputError):
        read_games(tmp_path / "games.csv")
    assert read_label_names(str(tmp_path / "names.txt"), [1])[1].endswith("x")
    assert time.process_time() - start < 5  # quadratic time would be a minute or more


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("\ufeff\n \n", "is empty"),
        ("id,image\n,\n", "no rows"),
        ("id,file\n1,a.nii\n", "no header with the column 'image': line 1 has 'id', 'file'"),
        ("id image\n1 a.nii\n", "separated by commas"),
        ("image,Image\na,b\n", "two columns named 'image'"),
        ("id,image\n1,a,b.nii\n", "3 cells on line 2"),
        ("id,image\n1,a.nii\n2;b.nii\n", "line 3.*separator"),
        ('id,image\n1,"a.nii\n2,b.nii\n', "line 2.*quotation mark"),
        ('image,note\na.nii,"5 mm\nb.nii,fine\n', "line 2.*quotation mark"),
        ('image,note\na.nii,"5 mm\nb.nii,"fine"\nc.nii,\n', "line 2.*quotation mark"),
        (b"id,image\n01,a.nii\0\n02,b.nii\n", "is damaged"),
        (b"PK\x03\x04\x14\0", "not a workbook.*CSV UTF-8"),
        (b"\xd0\xcf\x11\xe0\xa1", "not a workbook"),
        ("id,image\n1,a.nii\n#2,b.nii\n", "'#2' at the start of line 3.*comment or data"),
        ("id,image\n1,a.nii\nimage,id\nb.nii,2\n", "second header on line 3"),
        (CLEAN.encode("utf-16")[:-1], "damaged"),
        (CLEAN.encode("cp1252") * 20 + bytes(50), "damaged"),
        ("image\nFrançois\n".encode("mac_roman"), "neither Unicode nor Windows-1252.*--encoding"),
        pytest.param("image\n" + "x" * 200_000, "131,072 characters on line 2", id="long cell"),
        pytest.param("x" * 200_000, "131,072 characters on line 1", id="long heading"),
    ],
)
def test_refusals(read, content, words):
    with pytest.raises(InputError, match=r"scans\.csv .*" + words):
        read(content)


def test_a_table_may_come_through_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=(CLEAN.encode(),), daemon=True).start()
    assert len(read_table(pipe, required=["image"])) == 2


@given(st.binary(max_size=40), st.integers(0, len(CLEAN)))
def test_damage_gives_rows_or_a_refusal(tmp_path_factory, junk, at):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_bytes(CLEAN.encode()[:at] + junk + CLEAN.encode()[at:])
    try:
        assert read_table(path, required=["image"])
    except InputError as refusal:
        assert str(refusal).startswith(str(path))
