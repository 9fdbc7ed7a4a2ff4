"""Running a study under models/ as its user would, in a scratch folder."""

import csv
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import bqfpf as bq

MODELS = Path(__file__).parent.parent / "models"


def run_study(name: str) -> tuple[dict, dict[str, np.ndarray]]:
    """The data that `bqfpf run --json` prints, and the columns of the exported journal."""
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(scratch) / name
        shutil.copytree(MODELS / name, study, ignore=shutil.ignore_patterns("*.journal", "runs"))
        command = [sys.executable, "-m", "bqfpf", "run", study, "--json"]
        found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        bq.export_journal(study / "study.journal", study / "runs.csv")
        runs = list(csv.DictReader((study / "runs.csv").read_text().splitlines()))
    names = [name for name in runs[0] if name != "fault"]
    return found, {name: np.array([run[name] for run in runs], float) for name in names}
