"""The named structures, with FreeSurfer's codes, names and colours, and what each is made of."""

from __future__ import annotations

from dataclasses import replace

from mrseg.atlas.model import Part

# The right side's code, and the left side's structure.
_PAIRED = {
    42: Part(3, "Cerebral-Cortex", "#cd3e4e", ("GM",), strays=True),
    41: Part(2, "Cerebral-White-Matter", "#f5f5f5", ("WM",), strays=True),
    43: Part(4, "Lateral-Ventricle", "#781286", ("CSF",), strays=True),
    44: Part(5, "Inf-Lat-Vent", "#c43afa", ("CSF",)),
    49: Part(10, "Thalamus", "#00760e", ("GM",), "thalamus"),
    50: Part(11, "Caudate", "#7abadc", ("GM",), "caudate"),
    51: Part(12, "Putamen", "#ec0db0", ("GM",), "putamen"),
    52: Part(13, "Pallidum", "#0c30ff", ("GM",), "pallidum"),
    53: Part(17, "Hippocampus", "#dcd814", ("GM",), "GM"),
    54: Part(18, "Amygdala", "#67ffff", ("GM",), "GM"),
    58: Part(26, "Accumbens-area", "#ffa500", ("GM",), "caudate"),
    60: Part(28, "VentralDC", "#a52a2a", ("GM", "WM")),
    47: Part(8, "Cerebellum-Cortex", "#e69422", ("GM",), strays=True),
    46: Part(7, "Cerebellum-White-Matter", "#dcf8a4", ("WM",), strays=True),
}
_UNSORTED = [
    *(replace(part, name=f"Left-{part.name}") for part in _PAIRED.values()),
    *(replace(part, code=code, name=f"Right-{part.name}") for code, part in _PAIRED.items()),
    Part(14, "3rd-Ventricle", "#ccb68e", ("CSF",)),
    Part(15, "4th-Ventricle", "#2acca4", ("CSF",)),
    Part(16, "Brain-Stem", "#779fb0", ("GM", "WM"), strays=True),
]
PARTS = tuple(sorted(_UNSORTED, key=lambda part: part.code))
