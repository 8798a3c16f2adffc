import json

import nibabel as nib
import numpy as np
from typer.testing import CliRunner

from mrseg.cli import build_app


def test_json_names_the_warnings_of_one_scan_and_of_a_batch(tmp_path):
    levels = np.repeat([30.0, 80, 120], 8)[:, None, None]
    voxels = np.random.default_rng(0).normal(levels, 4, (24, 24, 24)).astype("f4")
    nib.save(nib.AnalyzeImage(voxels, np.eye(4)), scan := tmp_path / "scan.hdr")

    def printed(command):
        flags = ["--no-strip", "--no-atlas", "--no-figure", "--json"]
        run = CliRunner().invoke(
            build_app(), [command, str(scan), "-o", str(tmp_path / command), *flags]
        )
        return json.loads(run.stdout)

    alone, (in_batch,) = printed("segment"), printed("batch")["scans"]
    assert alone["warning_codes"][0] == "no_orientation" and "Analyze" in alone["warnings"][0]
    assert len(alone["warning_codes"]) == len(alone["warnings"])
    assert in_batch["warning_codes"] == alone["warning_codes"]
