"""The tutorial through CalculiX and Chromium. It draws the manual's picture of the report."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.image
import numpy as np

from experiments import browser
from experiments.studies import MODELS
from experiments.table import options

PAGES = 2


def picture(pdf: Path, path: Path) -> None:
    """The first pages side by side, on grey."""
    subprocess.run(
        ["pdftoppm", "-r", "80", "-l", str(PAGES), "-png", pdf, pdf.parent / "page"], check=True
    )
    pages = [matplotlib.image.imread(page) for page in sorted(pdf.parent.glob("page-*.png"))]
    framed = [np.pad(page, ((4, 4), (4, 4), (0, 0)), constant_values=0.75) for page in pages]
    path.parent.mkdir(parents=True, exist_ok=True)
    matplotlib.image.imsave(path, np.hstack(framed))


def main() -> None:
    out = options(__doc__, seeds=1).out
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(scratch) / "beam"
        shutil.copytree(MODELS / "beam_calculix", study, ignore=shutil.ignore_patterns("*.journal"))
        for step in ("check tutorial.toml", "run tutorial.toml --out results --require-pass"):
            subprocess.run([sys.executable, "-m", "bqfpf", *step.split()], cwd=study, check=True)
        found = json.loads((study / "results/result.json").read_text())
        picture(browser.printed(study / "results/report.html"), out / "report.png")
    (point,), upper = found["design_points"], found["bounds"]["upper"]
    stated = {
        "the index": (upper["reliability_index"], 4.04),
        "the design load": (point["inputs"]["load"], 18_300),
        "its importance": (point["importance"]["load"], 0.87),
    }
    wrong = [name for name, (value, text) in stated.items() if abs(value / text - 1) > 0.02]
    wrong += ["what to measure"] * (found["measure_next"] != "load.mean")
    sys.exit(f"docs/tutorial.md is wrong on {', '.join(wrong)}." if wrong else 0)


if __name__ == "__main__":
    main()
