"""How a result shows itself in a notebook."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

from mrseg.qa.text import amount, printable
from mrseg.record import Record
from mrseg.reporting.figures.overlay import overlay_png

__all__ = ["result_html"]


def result_html(record: Record) -> str:
    """Return HTML with a result's figure, its table of volumes, and any warnings and notes."""

    rows = [
        (str(entry.index), entry.name, amount(entry.volume_ml), f"{entry.voxels:,}")
        for entry in record.classes
    ]
    others = {
        "excluded": record.excluded_ml,
        "intracranial (ICV)": record.icv_ml,
        "intracranial CSF": record.intracranial_csf_ml,
    }
    rows += [("", name, amount(ml), "") for name, ml in others.items() if ml is not None]
    return (
        figure_html(overlay_png(record), f"The labels of {record.stem} over the scan")
        + table_html(("label", "class", "volume (mL)", "voxels"), rows)
        + remarks_html("Warning", record.warnings)
        + remarks_html("Note", record.notes)
    )


def figure_html(png: bytes, description: str) -> str:
    """Return an HTML image that holds this PNG, with the description as its alternative text."""
    source = f"data:image/png;base64,{b64encode(png).decode()}"
    return f'<img src="{source}" style="max-width:100%" alt="{_text(description)}">'


def table_html(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return an HTML table of these cells, whose text is escaped."""
    head = "".join(f"<th>{_text(cell)}</th>" for cell in header)
    body = "".join(
        "<tr>" + "".join(f"<td>{_text(cell)}</td>" for cell in row) + "</tr>" for row in rows
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def remarks_html(kind: str, remarks: Iterable[str]) -> str:
    """Return an HTML paragraph for each remark, headed by its kind, such as "Warning"."""
    # The classes keep MathJax from reading a name between dollar signs as a formula.
    return "".join(
        f'<p class="tex2jax_ignore mathjax_ignore"><b>{kind}:</b> {_text(remark)}</p>'
        for remark in remarks
    )


def _text(text: str) -> str:
    """Escape a user's text for HTML, and replace what cannot be printed."""
    return escape(printable(text))
