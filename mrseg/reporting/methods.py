"""methods.md: a paragraph for a paper, from what the results say was run."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from mrseg.measures.rows import WEAK_NOTE, WEAK_PARCEL_NOTE, WEAK_PARCELS, mean_thickness
from mrseg.norms.model import Norms
from mrseg.qa.text import printable
from mrseg.reporting.protocol import acquisitions_of
from mrseg.reporting.rows import Row
from mrseg.settings import Settings

METHODS_NAME = "methods.md"
METHODS_HEADING = "<!-- Written by mrseg, anew at every run: copy it before you edit it. -->\n"

_REFERENCES = {
    "Ashburner and Friston 2005": "Ashburner J, Friston KJ (2005). Unified segmentation. "
    "*NeuroImage* 26:839–851.",
    "Billot et al. 2023": "Billot B, Greve DN, Puonti O, et al. (2023). SynthSeg: segmentation of "
    "brain MRI scans of any contrast and resolution without retraining. *Medical Image Analysis* "
    "86:102789.",
    "Desikan et al. 2006": "Desikan RS, Ségonne F, Fischl B, et al. (2006). An automated labeling "
    "system for subdividing the human cerebral cortex on MRI scans into gyral based regions of "
    "interest. *NeuroImage* 31:968–980.",
    "Fischl et al. 1999": "Fischl B, Sereno MI, Tootell RBH, Dale AM (1999). High-resolution "
    "intersubject averaging and a coordinate system for the cortical surface. *Human Brain "
    "Mapping* 8:272–284.",
    "Fonov et al. 2011": "Fonov V, Evans AC, Botteron K, et al. (2011). Unbiased average "
    "age-appropriate atlases for pediatric studies. *NeuroImage* 54:313–327.",
    "Puonti et al. 2016": "Puonti O, Iglesias JE, Van Leemput K (2016). Fast and sequence-adaptive "
    "whole-brain segmentation using parametric Bayesian modeling. *NeuroImage* 143:235–249.",
    "Van Leemput et al. 1999": "Van Leemput K, Maes F, Vandermeulen D, Suetens P (1999). Automated "
    "model-based bias field correction of MR images of the brain. *IEEE Transactions on Medical "
    "Imaging* 18:885–896.",
    "Van Leemput et al. 2001": "Van Leemput K, Maes F, Vandermeulen D, Colchester A, Suetens P "
    "(2001). Automated segmentation of multiple sclerosis lesions by model outlier detection. "
    "*IEEE Transactions on Medical Imaging* 20:677–688.",
    "Van Leemput et al. 2003": "Van Leemput K, Maes F, Vandermeulen D, Suetens P (2003). A "
    "unifying framework for partial volume segmentation of brain MR images. *IEEE Transactions on "
    "Medical Imaging* 22:105–119.",
    "Zhang 1992": "Zhang J (1992). The mean field theory in EM procedures for Markov random "
    "fields. *IEEE Transactions on Signal Processing* 40:2570–2583.",
}
_MAX_LISTED = 4  # scanners, voxel sizes and the like
_NOT_OF_THE_METHOD = ("max_voxels", "posteriors", "save_bias", "figure")


def _tissue_model(row: Row) -> bool:
    """Return whether a result was made by the tissue model, and not by a plain mixture."""
    return row.settings.model == "tissue"


# Each step, and whether a result went through it. {} is where to say how many did.
_STEPS: dict[str, Callable[[Row], object]] = {
    "The skull was stripped automatically{}.": lambda row: row.masking == "extracted",
    "A brain mask was supplied{}.": lambda row: row.masking == "given",
    "All but the background was taken as brain{}.": lambda row: row.masking == "foreground",
    "Voxels in a supplied mask were left out{}.": lambda row: row.excluded_ml,
    "Intensities were classified by a Gaussian mixture, fitted by expectation-maximisation{}.": (
        lambda row: row.settings.model == "plain"
    ),
    "Tissues were segmented by expectation-maximisation, with a model of partial volume "
    "(Van Leemput et al. 2003){}.": _tissue_model,
    "Spatial priors came from a probabilistic atlas built from that of SAMSEG (Puonti et al. 2016) "
    "and from ICBM152 (Fonov et al. 2011), which was warped to each scan (Ashburner and Friston "
    "2005){}.": lambda row: row.atlas_used,
    "These were combined with a shape prior from a neural network{}. The network was trained on "
    "synthetic scans drawn from the label maps of Billot et al. 2023.": lambda row: row.shapes,
    "Spatial priors were supplied{}.": lambda row: dict(row.method).get("priors"),
    "A bias field was estimated in the same fit (Van Leemput et al. 1999){}.": (
        lambda row: _tissue_model(row) and row.settings.bias
    ),
    "Neighbouring voxels were coupled by a Markov random field (Zhang 1992){}.": (
        lambda row: _tissue_model(row) and row.settings.smoothness
    ),
    "The intracranial volume was estimated from the skull{}.": lambda row: row.icv_ml,
    "Anatomical structures were labelled{}.": lambda row: row.structures,
    "The cortex was divided into the parcels of Desikan et al. 2006{}.": (
        lambda row: row.findings.parcel_table
    ),
    "Its thickness was measured{}.": lambda row: mean_thickness(row.findings.parcel_table),
    "These measures are of white and pial surfaces, which were registered by their folds to "
    "fsaverage (Fischl et al. 1999){}.": lambda row: row.has_surfaces,
    "The regions of a further atlas were carried from fsaverage and measured{}.": lambda row: any(
        each.surface_atlas for each in row.measures
    ),
    "White matter lesions were segmented as a further class (after Van Leemput et al. 2001){}.": (
        lambda row: row.lesion_count is not None
    ),
    "Maps were carried to MNI space{}.": lambda row: row.settings.mni and row.atlas_used,
    "Tissue volumes were summed in the regions of a supplied atlas{}.": lambda row: (
        row.findings.regions
    ),
    "Each person's visits were fitted together{}.": lambda row: row.visit,
    "The segmentation was corrected by hand{}.": lambda row: row.edits,
}


def methods_text(rows: Sequence[Row], norms: Norms | None) -> str:
    """Return methods.md for a cohort: what was run, on how many scans, and the references."""
    done = [row for row in rows if row.status == "ok"]
    sentences = [*_how(done)] if done else []
    sentences += _how_many(rows, done)
    if norms:
        sentences.append(
            f"Centiles are relative to {norms.controls} controls aged {norms.ages[0]} to "
            f"{norms.ages[1]}, from the predictive distribution of a regression of each measure's "
            "logarithm, and of each asymmetry, on age, sex and, where known, intracranial volume."
        )
    paragraph = " ".join(sentences)
    cited = [f"- {full}\n" for short, full in _REFERENCES.items() if short in paragraph]
    parts = [METHODS_HEADING, f"\n# Methods\n\n{paragraph}\n"]
    for status in "failed", "stale", "missing", "pending":
        if ids := [_plain(row.id) for row in rows if row.status == status]:
            parts.append(f"\n**{status.title()}:** {', '.join(ids)}. volumes.tsv has the causes.\n")
    weak = {each.region for row in done for each in row.measures if each.weak}
    if structures := sorted(weak - WEAK_PARCELS):
        parts.append(f"\n**{_and(structures)}.** {WEAK_NOTE}\n")
    if parcels := sorted(weak & WEAK_PARCELS):
        parts.append(f"\n**The volumes of {_and(parcels)}.** {WEAK_PARCEL_NOTE}\n")
    if cited:
        parts += ["\n## References\n\n", *cited]
    return "".join(parts)


def _how(done: Sequence[Row]) -> Iterator[str]:
    """Yield the sentences that say how these finished results were acquired and processed."""
    facts = (
        " or ".join(seen) if len(seen) <= _MAX_LISTED else f"{len(seen)} {name}s"
        for name, seen in acquisitions_of(done).items()
    )
    yield f"Brain MRI scans ({_plain('; '.join(facts))}) were processed"
    versions = (
        _plain(f"mrseg {row.version} (model version {row.model_version}")
        + (f", atlas {_plain(row.atlas)}" if row.atlas else "")
        + (f", network weights {_plain(row.shapes)})" if row.shapes else ")")
        for row in done
    )
    yield f"with {_tally(versions)}, using {_tally(_options(row.settings) for row in done)}."
    for sentence, applies in _STEPS.items():
        if count := sum(bool(applies(row)) for row in done):
            yield sentence.format(f" in {_count(count, 'scan')}" if count < len(done) else "")


def _how_many(rows: Sequence[Row], done: Sequence[Row]) -> Iterator[str]:
    """Yield the sentences that count the scans, the failures, the warnings and the ratings."""
    statuses = Counter(row.status for row in rows)
    scans = [row for row in rows if row.status != "missing"]
    people = _count(len({row.subject for row in scans}), "participant")
    outcomes = [f"{len(done)} gave a result"]
    if statuses["failed"] or len(done) == len(rows):  # a scan without a result may have failed
        outcomes.append(f"{statuses['failed'] or 'none'} failed")
    if waiting := statuses["stale"] + statuses["pending"]:
        outcomes.append(f"{waiting} had no up-to-date result")
    yield f"Of {_count(len(scans), 'scan')} from {people}, {_and(outcomes)}."
    if missing := statuses["missing"]:
        yield f"A further {_count(missing, 'participant')} had no usable scan, or no result."
    if warned := sum(bool(row.warnings) for row in done):
        yield f"The automatic checks gave a warning for {_count(warned, 'result')}."
    ratings = Counter(row.rating for row in done if row.rating)
    if ratings:
        disputed = f", and the reviewers disagreed on {n}" if (n := ratings["disputed"]) else ""
        yield (
            f"Visual review covered {_count(ratings.total(), 'result')}"
            f"{disputed}; it excluded {ratings['fail'] or 'none'}, "
            f"which leaves {len(done) - ratings['fail']}."
        )
    else:
        yield "No visual review was recorded, and no result was excluded."


def _options(settings: Settings) -> str:
    """Return a phrase with the command's flags that give these settings, and had an effect.

    >>> _options(Settings(bias=False, lesions=True, lesion_threshold=0.3, figure=False))
    'the options `--no-bias --lesions --lesion-threshold 0.3`'
    """
    flags = [
        settings.flag_of(name)
        for name, value in settings.as_dict().items()
        if value != getattr(Settings, name)
        and name not in (*_NOT_OF_THE_METHOD, *settings.unused())
    ]
    return f"the options `{' '.join(flags)}`" if flags else "its default options"


def _tally(kinds: Iterable[str]) -> str:
    """Return the one phrase that all scans share, or else each phrase with its count of scans."""
    counts = Counter(kinds).most_common()
    if len(counts) == 1:
        return counts[0][0]
    return "; ".join(f"{kind} for {_count(count, 'scan')}" for kind, count in counts)


def _count(count: int, noun: str) -> str:
    """Return a number with its noun, in the plural unless it is 1."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _and(parts: Sequence[str]) -> str:
    """Join words into a list such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _plain(text: str) -> str:
    """Escape text from a scan's header, so that it does not become Markdown or HTML."""
    return re.sub(r"[\\`*_\[\]<>&$]", r"\\\g<0>", printable(text))
