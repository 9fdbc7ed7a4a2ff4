from dataclasses import dataclass
from pathlib import Path

import numpy as np

import bqfpf as bq

HERE = Path(__file__).parent


@dataclass
class Beam:
    capacities: np.ndarray
    calls: int = 0

    def __call__(self, x):
        self.calls += 1
        return {f"mode {i:d}": capacity - x for i, capacity in enumerate(self.capacities)}


g = bq.BlackBox(Beam(np.array([1.0, 2.0])), journal=HERE / "study.journal")
problem = bq.Problem({"x": bq.normal(mean=0, std=1)}, g)
