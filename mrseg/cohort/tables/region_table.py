"""region_volumes.tsv: a row for each region of each scan that was run with --regions."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from mrseg.io.atomic import write_bytes
from mrseg.io.ownership import check_replaceable, is_ours
from mrseg.io.results.tables import table_bytes
from mrseg.reporting.rows import Row

REGION_TABLE_NAME = "region_volumes.tsv"
_HEADING = "id\tatlas\tindex\tname\t"


def check_region_table_is_ours(output: Path) -> None:
    """Raise OutputError if region_volumes.tsv would replace a user's own file."""
    check_replaceable(output / REGION_TABLE_NAME, _HEADING.encode())


def write_region_table(output: Path, rows: Sequence[Row]) -> None:
    """Write region_volumes.tsv, or remove an earlier one if no scan has regions."""
    path, rows = output / REGION_TABLE_NAME, [row for row in rows if row.findings.regions]
    if not rows:
        if is_ours(path, _HEADING.encode()):
            path.unlink()
        return
    check_region_table_is_ours(output)
    classes = list(dict.fromkeys(name for row in rows for name in row.volumes))
    heading = _HEADING + "\t".join(f"{name}_ml" for name in classes) + "\n"
    lines = (
        [row.id, row.regions_name, region.index, region.name, *map(region.volumes.get, classes)]
        for row in rows
        for region in row.findings.regions
    )
    write_bytes(table_bytes(heading, lines, missing=""), path)
