"""The 120-bar dome in OpenSees: python solver.py INPUT_FILE. In mm, N and MPa; the load in kN."""

import math
import sys

import openseespy.opensees as ops

with open(sys.argv[1]) as deck:
    given = {name: float(value) for name, value in map(str.split, deck)}

ops.model("basic", "-ndm", 3, "-ndf", 3)
ops.node(1, 0.0, 0.0, 7000.0)
INNER, MIDDLE, SUPPORT = 100, 200, 300
for first, count, radius, height in (
    (INNER, 12, 6940, 5000.0),
    (MIDDLE, 24, 12500, 3000.0),
    (SUPPORT, 12, 15890, 0.0),
):
    for k in range(count):
        angle = 2 * math.pi * k / count
        ops.node(first + k, radius * math.cos(angle), radius * math.sin(angle), height)

bars = [(MIDDLE + k, MIDDLE + (k + 1) % 24) for k in range(24)]
for k in range(12):
    ops.fix(SUPPORT + k, 1, 1, 1)
    bars += [(1, INNER + k), (INNER + k, INNER + (k + 1) % 12)]
    bars += [(hub + k, MIDDLE + (2 * k + i) % 24) for hub in (INNER, SUPPORT) for i in (-1, 0, 1)]
ops.uniaxialMaterial("Elastic", 1, given["modulus"])
for number, ends in enumerate(bars, 1):
    ops.element("Truss", number, *ends, given["area"], 1)

ops.timeSeries("Linear", 1)
ops.pattern("Plain", 1, 1)
ops.load(1, 0.0, 0.0, -1000 * given["load"])
ops.system("BandSPD")
ops.numberer("RCM")
ops.constraints("Plain")
ops.integrator("LoadControl", 1.0)
ops.algorithm("Linear")
ops.analysis("Static")
if ops.analyze(1):
    sys.exit("The analysis failed.")
print("apex deflection =", -ops.nodeDisp(1, 3))
