"""Real simulators: kills, parallel runs, earlier runs, SLURM, and p-boxes from data."""

import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy import stats

import bqfpf as bq
from experiments.table import header, options, row
from models import front_axle

SOLVER = """
import sys, time
x, y = map(float, sys.argv[2:])
time.sleep(0.4)
print("margin", 3 - abs(x) - 0.3 * y * y)
with open(sys.argv[1], "a") as log:
    print(x, y, file=log)
"""
STUDY = """
inputs.x = {{ distribution = "normal", mean = [-0.3, 0.3], std = 1 }}
inputs.y = {{ distribution = "normal", mean = 0, std = 1 }}
method = {{ name = "alapi", pool = 10000, tol = 1e-9, max_calls = 64 }}
[solver]
command = ["python", "solver.py", '{log}', "{{{{x}}}}", "{{{{y}}}}"]
files = ["solver.py"]
read = "margin"
workers = 2
"""
# The solver's seconds, the run's time limit, and when the job may begin.
SLURM_CASES = {
    "answers": ("0", "600", "now"),
    "past its limit": ("300", "4", "now"),
    "SIGTERM at work": ("300", "600", "now"),
    "SIGTERM while queued": ("0", "600", "now+1hour"),
}
SLURM_STUDY = """
import sys
from contextlib import ExitStack
import bqfpf as bq

recipe, seconds, limit, begin = sys.argv[1:]
solver, begin = "touch '../at work'; sleep %s; echo g = {{x}}" % seconds, "--begin=" + begin
options = {"read": "g =", "timeout": float(limit), "workers": 2}
with ExitStack() as stack:
    if recipe == "sbatch":
        command = ["sbatch", "--wait", begin, "-o", "out", "--wrap", solver]
        options["output"] = "out"
    elif recipe == "srun":
        command = ["srun", begin, "sh", "-c", solver]
    else:
        from dask.distributed import Client
        from dask_jobqueue import SLURMCluster

        scheduler = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        cluster = stack.enter_context(SLURMCluster(
            cores=1, memory="1GB", job_extra_directives=[begin], scheduler_options=scheduler,
            worker_extra_args=["--host", "127.0.0.1", "--no-dashboard"]))
        cluster.scale(jobs=2)
        command, options["executor"] = ["sh", "-c", solver], stack.enter_context(Client(cluster))
    problem = bq.Problem({"x": bq.normal(mean=0, std=1)}, bq.Command(command, **options))
    try:
        method = lambda g, dimension, random: bq.Estimate((g([[-1.0], [1.0]]) <= 0).mean(), 0.1)
        print("OUTCOME", bq.failure_probability(problem, method, key=0).constant.value)
    except (bq.SimulatorError, KeyboardInterrupt) as error:
        print("OUTCOME", str(error).partition(" at x=")[0][:150] or "interrupted")
"""
# A family's SciPy twin, and its parameters as the p-box names them.
TRUTHS = {
    "normal": (stats.norm(10, 2), {"mean": 10, "std": 2}),
    "lognormal": (stats.lognorm(0.4, scale=7), {"median": 7, "cov": np.sqrt(np.expm1(0.16))}),
    "gumbel": (stats.gumbel_r(3, 2), {"mean": 3 + 2 * np.euler_gamma, "std": 2 * np.pi / 6**0.5}),
    "gumbel_min": (stats.gumbel_l(3, 1), {"mean": 3 - np.euler_gamma, "std": np.pi / 6**0.5}),
    "weibull": (stats.weibull_min(2.5, scale=4), {"scale": 4, "shape": 2.5}),
    "gamma": (stats.gamma(4, scale=2), {"mean": 8, "cov": 0.5}),
    "exponential": (stats.expon(scale=3), {"mean": 3}),
    "uniform": (stats.uniform(2, 3), {"low": 2, "high": 5}),
}
# From a family's twin, a sample and a generator to the limits outside which a value is censored.
CENSORING = {
    "half ran out": lambda twin, values, random: (-np.inf, twin.median()),
    "30% undetected": lambda twin, values, random: (twin.ppf(0.3), np.inf),
    "both ends": lambda twin, values, random: twin.ppf([0.2, 0.7]),
    "own limits": lambda twin, values, random: (-np.inf, twin.ppf(random.random(len(values)))),
    "8 failures": lambda twin, values, random: (-np.inf, np.sort(values)[7]),
}


def held_share(family: str, size: int, confidence: float, trials: int = 1000) -> float:
    twin, truth = TRUTHS[family]
    samples = twin.rvs((trials, size), random_state=np.random.default_rng(size))
    boxes = (bq.pbox_from_data(getattr(bq, family), data, confidence).params for data in samples)
    return np.mean([all(b[k].low <= x <= b[k].high for k, x in truth.items()) for b in boxes])


def data() -> None:
    settings = [(5, 0.95), (20, 0.95), (10, 0.8)]
    header("Family", *(f"{size} values, {level:.0%}" for size, level in settings))
    for family in TRUTHS:
        row([family, *(f"{held_share(family, *setting):.1%}" for setting in settings)])


def censored_share(family: str, size: int, scheme: str, trials: int = 500) -> float:
    """Return the share of 95% boxes that hold the truth, among samples with three exact values."""
    twin, truth = TRUTHS[family]
    random, held = np.random.default_rng(size), list[bool]()
    while len(held) < trials:
        values = twin.rvs(size, random_state=random)
        low, high = CENSORING[scheme](twin, values, random)
        sides = np.where(values > high, "above", np.where(values < low, "below", ""))
        if (sides == "").sum() < 3:
            continue
        made = bq.pbox_from_data(getattr(bq, family), values.clip(low, high), censored=sides)
        held.append(all(made.params[k].low <= x <= made.params[k].high for k, x in truth.items()))
    return float(np.mean(held))


def censored() -> None:
    settings = [(40, "half ran out"), (10, "half ran out"), (20, "30% undetected")]
    settings += [(20, "both ends"), (20, "own limits"), (12, "8 failures")]
    header("Family", *(f"{size} values, {scheme}" for size, scheme in settings))
    for family in TRUTHS:
        row([family, *(f"{censored_share(family, *setting):.1%}" for setting in settings)])


def kills() -> None:
    """Each kill comes at a random moment after the analysis has begun to make new calls."""
    random, results = np.random.default_rng(0), []
    for wanted in (0, 20):
        with tempfile.TemporaryDirectory() as scratch:
            folder, log, killed = Path(scratch), Path(scratch) / "finished.log", 0
            log.touch()
            (folder / "solver.py").write_text(SOLVER)
            (folder / "study.toml").write_text(STUDY.format(log=log))
            command = [sys.executable, "-m", "bqfpf", "run", folder, "--json"]
            while killed < wanted:
                process = subprocess.Popen(
                    command, stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT
                )
                before = set(folder.glob("runs/run-*"))
                while set(folder.glob("runs/run-*")) <= before and process.poll() is None:
                    time.sleep(0.005)
                time.sleep(random.uniform(0, 0.7))
                killed += process.poll() is None
                process.kill()
                if process.wait() == 0:
                    break
            results.append(json.loads(subprocess.run(command, capture_output=True).stdout))
            finished = Counter(log.read_text().splitlines())
            print(f"{killed} kills: {finished.total()} runs finished, {len(finished)} different.")
    print("The results are", "identical." if results[0] == results[1] else "DIFFERENT.")


def slurm() -> None:
    """Try each recipe on a real SLURM, whose queue must hold no other job of this user."""

    def queue() -> list[str]:
        listing = ["squeue", "--me", "-h", "-t", "pending,running", "-o", "%T"]
        return subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split()

    header("Recipe", "Case", "Outcome", "Says that it waits", "Seconds to end", "Jobs left")
    for recipe, case in product(("sbatch", "srun", "dask"), SLURM_CASES):
        with tempfile.TemporaryDirectory(dir=".") as folder:
            log = Path(folder, "log")
            with log.open("w") as file:
                command = [sys.executable, "-c", SLURM_STUDY, recipe, *SLURM_CASES[case]]
                process = subprocess.Popen(command, cwd=folder, stdout=file, stderr=file)
            seconds = ""
            if case.startswith("SIGTERM"):
                while process.poll() is None and not (
                    "waiting" in log.read_text()
                    if "queued" in case
                    else Path(folder, "runs/at work").exists()
                ):
                    time.sleep(0.1)
                start = time.perf_counter()
                process.terminate()
                process.wait()
                seconds = f"{time.perf_counter() - start:.1f}"
            process.wait()
            printed = log.read_text()
            outcome = printed.partition("OUTCOME ")[2].partition("\n")[0] or printed[-300:]
            row([recipe, case, outcome, "waiting" in printed, seconds, len(queue())])


def sleepy_axle(seconds: float, **options: object) -> bq.BlackBox:
    def margin(**inputs: float) -> float:
        time.sleep(seconds)
        return float(front_axle.margin(**inputs))

    return bq.BlackBox(margin, **options)


def parallel(keys: range) -> None:
    header("Workers", "Calls", "Seconds", "Share of the serial time")
    serial = None
    for workers in (1, 4):
        found = []
        for key in keys:
            for seconds in (0, 1):  # the first pass compiles
                problem = bq.Problem(front_axle.inputs, sleepy_axle(seconds, workers=workers))
                start = time.perf_counter()
                calls = bq.failure_probability(problem, key=key).calls
            found.append((calls, time.perf_counter() - start))
        calls, seconds = np.median(found, axis=0)
        serial = serial or seconds
        row([workers, f"{calls:g}", f"{seconds:.1f}", f"{seconds / serial:.0%}"])


def earlier(keys: range) -> None:
    web = front_axle.inputs["web"]
    wider = bq.PBox(bq.normal, **web.params | {"mean": replace(web.params["mean"], low=10.5)})
    with tempfile.TemporaryDirectory() as scratch:
        calls = []
        for key in keys:
            g = sleepy_axle(0, journal=Path(scratch) / str(key))
            problems = [bq.Problem(front_axle.inputs | {"web": w}, g) for w in (web, wider)]
            calls.append([bq.failure_probability(problem, key=key).calls for problem in problems])
    print("Front axle: {:g} calls, then {:g} for a wider interval.".format(*np.median(calls, 0)))


if __name__ == "__main__":
    chosen = options(__doc__, seeds=3)
    for part in (data, censored, kills, parallel, earlier):
        if chosen.wants(part.__name__):
            if part in (parallel, earlier):
                part(chosen.keys)
            else:
                part()
            print()
    if chosen.only == "slurm":  # only when asked for, since it submits jobs
        slurm()
