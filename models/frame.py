"""A five-storey, three-bay frame under wind, solved by OpenSees (Marelli and Sudret, 2018).

It fails when its top right node sways more than 0.05 m. The members are Timoshenko beams, with
Poisson's ratio 0.3 and five sixths of the area in shear. The 21 inputs are correlated through a
Gaussian copula. In `imprecise`, which is not the paper's, each load's mean is known to 5%.
It needs `pip install openseespy`. Units: kN and m.
"""

import numpy as np
import numpyro.distributions as dist

import bqfpf as bq

LINES = (0.0, 7.62, 16.764, 24.384)
LEVELS = (0.0, 4.8768, 8.5344, 12.192, 15.8496, 19.5072)
OUTER_GROUP = (3, 2, 2, 1, 1)  # of each storey's columns and beams; the inner ones have the next
FLOOR_LOADS = ("p3", "p2", "p1", "p1", "p1")
LIMIT = 0.05

# Means and standard deviations.
LOADS = {"p1": (133.454, 40.04), "p2": (88.97, 35.59), "p3": (71.175, 28.47)}
PROPERTIES = {
    "e_b": (2.1738e7, 1.9152e6),
    "e_c": (2.3796e7, 1.9152e6),
    "i_c1": (8.1344e-3, 1.0834e-3),
    "i_c2": (1.1509e-2, 1.2980e-3),
    "i_c3": (2.1375e-2, 2.5961e-3),
    "i_c4": (2.5961e-2, 3.0288e-3),
    "i_b1": (1.0812e-2, 2.5961e-3),
    "i_b2": (1.4105e-2, 3.4615e-3),
    "i_b3": (2.3279e-2, 5.6249e-3),
    "i_b4": (2.5961e-2, 6.4902e-3),
    "a_c1": (0.31256, 0.055815),
    "a_c2": (0.37210, 0.074420),
    "a_c3": (0.50606, 0.093025),
    "a_c4": (0.55815, 0.11163),
    "a_b1": (0.25302, 0.093025),
    "a_b2": (0.29117, 0.10232),
    "a_b3": (0.37303, 0.12093),
    "a_b4": (0.41860, 0.19537),
}


def correlation(a: str, b: str) -> float:
    """Of two properties' normal scores."""
    if a == b:
        return 1.0
    if "e" in (a[0], b[0]):
        return 0.9 * (a[0] == b[0])
    return 0.95 if a[2:] == b[2:] else 0.13


CORRELATION = np.array([[correlation(a, b) for b in PROPERTIES] for a in PROPERTIES])

Node = tuple[int, int]  # its level and its column line


def members() -> list[tuple[Node, Node, str]]:
    """The two ends of each, and its group."""
    found = []
    for level, outer in enumerate(OUTER_GROUP, 1):
        for line in range(4):
            found.append(((level - 1, line), (level, line), f"c{outer + (line in (1, 2))}"))
        for bay in range(3):
            found.append(((level, bay), (level, bay + 1), f"b{outer + (bay == 1)}"))
    return found


def margin(p1: float, p2: float, p3: float, properties: np.ndarray) -> float:
    import openseespy.opensees as ops

    given = dict(zip(PROPERTIES, properties, strict=True), p1=p1, p2=p2, p3=p3)

    def tag(level: int, line: int) -> int:
        return 10 * level + line + 1

    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for line, x in enumerate(LINES):
        for level, y in enumerate(LEVELS):
            ops.node(tag(level, line), x, y)
        ops.fix(tag(0, line), 1, 1, 1)
    ops.geomTransf("Linear", 1)
    for number, (start, end, group) in enumerate(members(), 1):
        modulus, area = float(given[f"e_{group[0]}"]), float(given[f"a_{group}"])
        section = modulus, modulus / 2.6, area, float(given[f"i_{group}"]), 5 * area / 6
        ops.element("ElasticTimoshenkoBeam", number, tag(*start), tag(*end), *section, 1)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    for level, name in enumerate(FLOOR_LOADS, 1):
        ops.load(tag(level, 0), float(given[name]), 0.0, 0.0)
    ops.system("BandSPD")
    ops.numberer("RCM")
    ops.constraints("Plain")
    ops.integrator("LoadControl", 1.0)
    ops.algorithm("Linear")
    ops.analysis("Static")
    if ops.analyze(1):
        raise RuntimeError("OpenSees could not solve the frame.")
    return LIMIT - ops.nodeDisp(tag(5, 3), 1)


marginals = dist.TruncatedNormal(*np.transpose(list(PROPERTIES.values())), low=0.0)
structure = {"properties": dist.GaussianCopula(marginals, CORRELATION)}
loads = {name: bq.lognormal(mean=mean, std=std) for name, (mean, std) in LOADS.items()}
problem = bq.Problem(loads | structure, bq.BlackBox(margin))

interval_loads = {
    name: bq.PBox(bq.lognormal, mean=bq.Interval(0.95 * mean, 1.05 * mean), std=std)
    for name, (mean, std) in LOADS.items()
}
imprecise = bq.Problem(interval_loads | structure, bq.BlackBox(margin))
