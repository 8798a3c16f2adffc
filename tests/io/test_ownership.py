import os
import re

import pytest

from mrseg.errors import OutputError
from mrseg.io.ownership import check_replaceable, is_ours


@pytest.mark.parametrize("beginning", [b"id\tstatus", re.compile(rb"id\t\w+\n")])
def test_only_a_readable_file_with_the_right_beginning_is_ours(tmp_path, beginning):
    (tmp_path / "ours").write_bytes(b"id\tstatus\n1\tok\n")
    (tmp_path / "link").symlink_to("ours")
    (tmp_path / "theirs").write_bytes(b"my id\tstatus\n")
    (tmp_path / "empty").touch()
    (tmp_path / "folder").mkdir()
    (tmp_path / "broken").symlink_to("nowhere")
    os.mkfifo(tmp_path / "pipe")
    assert {p.name for p in tmp_path.iterdir() if is_ours(p, beginning)} == {"ours", "link"}
    for name in "ours", "absent":
        check_replaceable(tmp_path / name, beginning)
    for name in "theirs", "empty", "folder", "broken", "pipe":
        with pytest.raises(OutputError, match=f"{name} would be replaced.*Move or remove it"):
            check_replaceable(tmp_path / name, beginning)
