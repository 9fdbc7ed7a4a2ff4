"""Stands in for your solver: reads an input deck, and prints the deflection of a cantilever."""

import sys

with open(sys.argv[1]) as deck:
    beam = {name: float(value) for name, value in map(str.split, deck)}
inertia = beam["WIDTH"] * beam["DEPTH"] ** 3 / 12
print(f"TIP DEFLECTION = {beam['LOAD'] * beam['LENGTH'] ** 3 / (3 * beam['MODULUS'] * inertia)}")
