"""A girder through CalculiX with the stress at 1,080 points: every row learned, or their maximum.

Its stresses are linear in the loads, so three runs and direct sampling give the reference.
"""

import argparse
import re
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import stats

import bqfpf as bq
from experiments.references import holds

_ELEMENTS, _LENGTH, _DEPTH = 135, 27_000.0, 400.0  # in three equal spans; mm
_STRESS = r"^ +(\d+) +\d+ +(\S+)"  # an element, an integration point, and the stress along it
_LOADS = np.array([0.19, 0.19, 0.18])  # MPa, on the top face
_SAMPLES, _BLOCK = 400_000, 10_000
INPUTS = {
    "load": bq.gumbel(mean=_LOADS, cov=0.2),
    "depth": bq.normal(mean=_DEPTH, std=8),
    "strength": bq.lognormal(mean=100, cov=0.07),
}


def _deck() -> str:
    nodes, span = 2 * _ELEMENTS + 1, _ELEMENTS // 3
    lines = ["*NODE", *(f"{i + 1}, {i * _LENGTH / (nodes - 1)}, 0, 0" for i in range(nodes))]
    lines += ["*ELEMENT, TYPE=B32R, ELSET=BEAM"]
    lines += [f"{i + 1}, {2 * i + 1}, {2 * i + 2}, {2 * i + 3}" for i in range(_ELEMENTS)]
    for i in range(3):
        lines += [f"*ELSET, ELSET=S{i}, GENERATE", f"{i * span + 1}, {(i + 1) * span}"]
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", "210000.0, 0.0"]
    lines += ["*BEAM SECTION, ELSET=BEAM, MATERIAL=STEEL, SECTION=RECT", "{{depth}}, 200.0"]
    lines += ["0.0, 0.0, 1.0", "*BOUNDARY", "1, 1, 1", "1, 4, 4"]
    lines += [f"{2 * span * i + 1}, 2, 3" for i in range(4)]
    lines += ["*STEP", "*STATIC", "*DLOAD", *(f"S{i}, P1, {{{{load[{i}]}}}}" for i in range(3))]
    return "\n".join([*lines, "*EL PRINT, ELSET=BEAM", "S", "*END STEP", ""])


def _stresses(folder: Path) -> np.ndarray:
    rows = re.findall(_STRESS, (folder / "girder.dat").read_text(), re.MULTILINE)
    return np.array([float(stress) for _, stress in rows])


def _command(folder: Path, **reading: object) -> bq.Command:
    (folder / "girder.inp").write_text(_deck())
    return bq.Command(
        ["ccx", "girder"], templates=[folder / "girder.inp"], folder=folder / "runs", **reading
    )


def _reference(folder: Path) -> float:
    """With the strength in closed form."""
    solver, random = _command(folder, read=_stresses), np.random.default_rng(0)
    unit = np.array([solver(load=load, depth=np.array(_DEPTH)) for load in np.eye(3)])
    scale, spread = 0.2 * 6**0.5 / np.pi, np.log1p(0.07**2) ** 0.5
    narrow, wide = (stats.gumbel_r(1 - np.euler_gamma * scale, k * scale) for k in (1, 2.5))
    strength, found = stats.lognorm(spread, scale=100 * np.exp(-(spread**2) / 2)), []
    for _ in range(_SAMPLES // _BLOCK):
        loads, depths = wide.rvs((_BLOCK, 3), random), random.normal(_DEPTH, 8, _BLOCK)
        stresses = np.abs(loads * _LOADS @ unit).max(axis=1) * (_DEPTH / depths) ** 2
        found.append((narrow.pdf(loads) / wide.pdf(loads)).prod(axis=1) * strength.cdf(stresses))
    return float(np.mean(found))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    ways = {
        "every row": {"read": {"pattern": _STRESS, "take": "absmax"}, "output": "girder.dat"},
        "their maximum": {"read": lambda folder: np.abs(_stresses(folder)).max()},
    }
    with tempfile.TemporaryDirectory() as scratch:
        print(f"Direct sampling gives {(truth := _reference(Path(scratch))):.3e}.\n")
        print("| Learned | Calls | Converged | Worst error | Held | CPU seconds |")
        print("| --- " * 6 + "|")
        for name, reading in ways.items():
            g = _command(
                Path(scratch), margin=lambda strength, response: strength - response, **reading
            )
            start, seeds = time.process_time(), range(parser.parse_args().seeds)
            results = [bq.failure_probability(bq.Problem(INPUTS, g), key=seed) for seed in seeds]
            cells = [
                f"{np.median([result.calls for result in results]):g}",
                f"{sum(result.converged for result in results)}/{len(seeds)}",
                f"{max(abs(result.constant.value / truth - 1) for result in results):.1%}",
                f"{sum(holds(result.constant, truth) for result in results)}/{len(seeds)}",
                f"{(time.process_time() - start) / len(seeds):.0f}",
            ]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
