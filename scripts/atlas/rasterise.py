"""Rasterise SAMSEG's mesh atlas. Runs in an environment of its own: see data/README.md.

usage: rasterise.py OUT.npz
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import samseg

ATLASES = Path(samseg.__file__).parent / "atlas"
FOLDER = ATLASES / "20Subjects_smoothing2_down2_smoothingForAffine2"

template = nib.load(FOLDER / "template.nii.gz")
collection = samseg.gems.KvlMeshCollection()
collection.read(str(FOLDER / "atlas_level2.txt.gz"))
mesh = collection.reference_mesh
rows = [line.split() for line in (FOLDER / "compressionLookupTable.txt").read_text().splitlines()]
codes = [int(row[0]) for row in sorted(rows, key=lambda row: int(row[1]))]
maps = np.moveaxis(mesh.rasterize(template.shape, -1), -1, 0)

lesion = np.load(ATLASES / "Lesion_Components" / "lesion_alphas.npz")["lesion_alphas_level_2"]
mesh.alphas = np.column_stack([1 - lesion, lesion])
lesion = mesh.rasterize(template.shape, -1)[..., 1]
np.savez(sys.argv[1], maps=maps, codes=codes, lesion=lesion, affine=template.affine)
