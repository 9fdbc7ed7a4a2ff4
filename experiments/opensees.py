"""The dome through OpenSees against models/dome.py: run by run, and then the whole analysis."""

import sys

from experiments.references import REFERENCES
from experiments.studies import run_study
from models import dome

if __name__ == "__main__":
    found, runs = run_study("dome_opensees")
    points = zip(*(runs[name] for name in dome.inputs), strict=True)
    gap = max(abs(dome.margin(*point) - g) for point, g in zip(points, runs["g"], strict=True))
    values = [found["constant"]["value"], *(bound["value"] for bound in found["bounds"].values())]
    pairs = zip(values, REFERENCES["dome"].values, strict=True)
    error = max(abs(value / truth - 1) for value, truth in pairs)
    print(
        f"{len(runs['g'])} runs agree within {gap:.1e} mm; average and bounds within {error:.1%}."
    )
    sys.exit(0 if gap < 1e-8 and error < 0.05 else "OpenSees and the JAX model disagree.")
