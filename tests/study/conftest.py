import pytest
from stand_in import StandIn
from study_tables import read_file, write_manifest


@pytest.fixture
def read(tmp_path):
    def read(header, *rows, **options):
        cohort = read_file(write_manifest(tmp_path, header, *rows), **options)
        read.notices, read.overview = cohort.notices, cohort.overview
        return cohort.scans

    return read


@pytest.fixture
def cohort(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return StandIn(monkeypatch)
