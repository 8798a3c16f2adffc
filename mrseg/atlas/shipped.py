"""The atlas that the package ships, in MNI152NLin2009cAsym space. See data/README.md."""

from __future__ import annotations

from functools import cache, partial

from mrseg.atlas.archive import read_map
from mrseg.atlas.model import Atlas, Tissue
from mrseg.atlas.structures import PARTS

SHIPPED = Atlas(
    tissues=(
        Tissue("CSF", "CSF"),
        Tissue("GM", "GM"),
        Tissue("WM", "WM"),
        Tissue("nuclei", "GM", confined=True),  # deep grey matter has a brightness of its own
    ),
    mixtures=(("CSF", "GM"), ("GM", "WM"), ("nuclei", "WM"), ("CSF", "nuclei"), ("CSF", "WM")),
    log_priors=cache(partial(read_map, "log_priors")),
    head=cache(partial(read_map, "head")),
    depth=cache(partial(read_map, "depth")),
    brain=partial(read_map, "brain"),
    from_mni=partial(read_map, "from_mni"),
    to_mni=partial(read_map, "to_mni"),
    parts=PARTS,
    part=lambda code: read_map(f"structure-{code}"),
    lesion=partial(read_map, "lesion"),
)
