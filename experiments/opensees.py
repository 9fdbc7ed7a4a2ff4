"""The dome through OpenSees against models/dome.py: run by run, and then the whole analysis."""

import csv
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import bqfpf as bq
from experiments.references import REFERENCES
from models import dome

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(scratch) / "dome"
        source, leftovers = Path(dome.__file__).with_name("dome_opensees"), ("*.journal", "runs")
        shutil.copytree(source, study, ignore=shutil.ignore_patterns(*leftovers))
        command = [sys.executable, "-m", "bqfpf", "run", study, "--json"]
        found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        bq.export_journal(study / "study.journal", study / "runs.csv")
        runs = list(csv.DictReader((study / "runs.csv").read_text().splitlines()))
    gap = max(
        abs(dome.margin(*(float(run[name]) for name in dome.inputs)) - float(run["g"]))
        for run in runs
    )
    values = [found["constant"]["value"], *(bound["value"] for bound in found["bounds"].values())]
    pairs = zip(values, REFERENCES["dome"].values, strict=True)
    error = max(abs(value / truth - 1) for value, truth in pairs)
    print(f"{len(runs)} runs agree within {gap:.1e} mm; average and bounds within {error:.1%}.")
    sys.exit(0 if gap < 1e-8 and error < 0.05 else "OpenSees and the JAX model disagree.")
