"""The terminal and the figure show one result alike."""

from dataclasses import replace

from made_up_result import made_up_record

from mrseg.cli.measure_tables import print_measures
from mrseg.measures.rows import WEAK_REGIONS
from mrseg.record import Structure
from mrseg.reporting.figures.overlay import _draw
from mrseg.reporting.lines import WEAK_FOOTNOTE


def both(record, capsys):
    print_measures(record, {})
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    return lines, [each.text for each in _draw(record).texts]


def test_shares_leave_out_what_is_excluded(capsys):
    terminal, figure = both(made_up_record(excluded_ml=0.8), capsys)
    assert "GM 0.400 33.3%" in terminal and "Excluded 0.800" in terminal
    assert [text for text in figure if text.endswith("%")] == ["33.3%"] * 3
    assert WEAK_FOOTNOTE not in terminal + figure


def test_structures_have_the_same_digits_and_weak_ones_are_marked(capsys):
    weak = min(WEAK_REGIONS)
    volumes = {"Left-Cerebral-Cortex": 245.67, "Right-Cerebral-Cortex": 250, f"Left-{weak}": 1.5}
    table = [
        Structure(index=index, name=name, color="#dcd814", volume_ml=ml)
        for index, (name, ml) in enumerate(volumes.items(), 1)
    ]
    record = made_up_record()
    record = replace(record, structures=record.labels, structure_table=tuple(table))
    terminal, figure = both(record, capsys)
    assert {"Cerebral-Cortex 246 250 496", f"{weak} † 1.50", WEAK_FOOTNOTE} <= set(terminal)
    assert {"246", "250", "1.50", f"{weak} †", WEAK_FOOTNOTE} <= set(figure)
