"""The official BIDS validator, offline."""

import json
import os
import subprocess
from pathlib import Path

import pytest


def validator_errors(folder, tmp_path):
    # Started by hand, since its own launcher would allow it the network.
    bundle = Path(pytest.importorskip("bids_validator_deno").__file__).with_name(
        "bids-validator.js"
    )
    deno = [pytest.importorskip("deno").find_deno_bin(), "run", "--no-prompt", "--deny-net"]
    validator = [*deno, "--allow-read", "--allow-env", bundle]
    offline = {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path / "deno")}
    ran = subprocess.run(
        [*validator, folder, "--json"], capture_output=True, env=os.environ | offline, check=False
    )
    issues = json.loads(ran.stdout)["issues"]["issues"]
    return [
        (issue["code"], issue.get("location")) for issue in issues if issue["severity"] == "error"
    ]
