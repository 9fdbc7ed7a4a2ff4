"""Runs that we do not control: ask and tell, tables, skipped crashes and busy workers."""

import csv
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import chdir
from functools import partial
from pathlib import Path

import jax
import numpy as np

import bqfpf as bq
from bqfpf.cli.study import load_study
from experiments import hidden_problems
from experiments.references import MOMENTS, REFERENCES, as_black_box, holds
from experiments.rough_problems import Case
from experiments.scoreboard.rows import BENCHMARKS, Outcome, Row
from experiments.table import header, options, row

WORKERS = 16
INPUTS = {"r": bq.lognormal(mean=11, cov=0.1), "s": bq.gumbel(mean=5, std=0.7)}
TRUTH = 5.92e-4
STUDY = """
inputs.r = { distribution = "lognormal", mean = [10, 11], cov = 0.1 }
inputs.s = { distribution = "gumbel", mean = 5, std = 0.7 }
solver.offline = true
"""
# It says when it is about to tell, so that a kill falls within the telling and not the import.
TELLER = """
import bqfpf as bq
from bqfpf.cli.study import load_study
problem = load_study("study.toml").problem
bq.tell(problem, [])
print(flush=True)
bq.tell(problem, "runs.csv")
print(flush=True)
"""
TABLE_PROBLEMS = ("plain", "four-branch I", "oscillator", "rare cubic", "front axle")
TABLE_SIZES = (30, 100, 300)


def margin(r: float, s: float) -> float:
    return r - s * (1 + 0.02 * s)


def case_of(name: str) -> Case:
    if name == "plain":
        return Case(bq.Problem(INPUTS, margin), (TRUTH,))
    if name in hidden_problems.CASES:
        return hidden_problems.CASES[name]()
    reference = (REFERENCES | MOMENTS)[name]
    return Case(reference.problem, reference.values)


def boxed(problem: bq.Problem, **settings: object) -> bq.Problem:
    return bq.Problem(problem._inputs._program, bq.BlackBox(problem._system.model.fn, **settings))


def outcome(result: bq.Result, truths: Sequence[float], calls: int | None = None) -> Outcome:
    """Of the upper bound. `calls` stands for the result's where something else is counted."""
    upper = result.bounds().upper
    count = int(result.calls) if calls is None else calls
    error = float(upper.value / truths[-1] - 1)
    return Outcome(count, bool(result.converged), error, [bool(holds(upper, truths[-1]))])


def rounds(name: str, seed: int) -> Outcome:
    """Its `calls` are rounds of up to 16 runs, which ask and tell share with as many workers."""
    problem, truths = case_of(name)
    analysis = bq.moment if name in MOMENTS else bq.failure_probability
    result = analysis(boxed(problem, workers=WORKERS), key=seed)
    sizes = np.diff([0, *(step.calls for step in result.history)])
    return outcome(result, truths, int(np.ceil(sizes / WORKERS).sum()))


def write_table(problem: bq.Problem, path: Path, size: int, seed: int, bias: float = 0.0) -> None:
    """Random runs at random θ, from a model that takes its first input `bias` too high."""
    random, arguments = np.random.default_rng(seed), problem._system.model.arguments
    box, fn = problem._system.box, problem._system.model.fn
    u = random.standard_normal((size, problem.dimension))
    points = jax.vmap(problem._system.realise)(u, box.at(random.random((size, box.size))))[1]
    points = np.asarray(points)
    seen = points * (1 + bias * (np.arange(arguments.size) == 0))
    g = np.array([np.ravel(fn(**arguments.split(point))) for point in seen])
    names = [f"g[{i}]" for i in range(g.shape[1])] if g.shape[1] > 1 else ["g"]
    np.savetxt(
        path, np.hstack([points, g]), "%.17g", ",", header=",".join([*arguments.labels, *names])
    )


def table_alone(name: str, size: int, seed: int) -> Outcome:
    """With a verdict against a target of two thirds of the truth, so that a pass is false."""
    problem, truths = case_of(name)
    with tempfile.TemporaryDirectory() as folder:
        write_table(problem, path := Path(folder, "runs.csv"), size, seed)
        result = bq.failure_probability(
            boxed(problem, earlier=path), bq.Auto(max_calls=0), key=seed
        )
    verdict = result.verdict(max_pf=truths[-1] / 1.5)
    names = {"passes": "false pass", "fails": "right", "undecided": "undecided"}
    return outcome(result, truths)._replace(verdict=names[verdict])


def with_table(name: str, bias: float | None, seed: int) -> Outcome:
    """Of 100 runs, or with no table if there is no `bias`."""
    problem, truths = case_of(name)
    if bias is None:
        return outcome(bq.failure_probability(as_black_box(problem), key=seed), truths)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The table")
        write_table(problem, path := Path(folder, "runs.csv"), 100, seed, bias)
        result = bq.failure_probability(boxed(problem, earlier=path), key=seed)
    is_right = ("disagrees" in result.message) == bool(bias)
    return outcome(result, truths)._replace(verdict="right" if is_right else "undecided")


def crashing(where: str, seed: int) -> Outcome:
    """15% of the runs crash at random, or all that would fail, or all under a high load."""
    random = np.random.default_rng(seed)

    def g(r: float, s: float) -> float:
        crashes = {"at random": random.random() < 0.15, "on failure": margin(r, s) <= 0}
        return np.nan if crashes.get(where, s > 7) else margin(r, s)

    problem = bq.Problem(INPUTS, bq.BlackBox(g), on_error="skip")
    return outcome(bq.failure_probability(problem, key=seed), [TRUTH])


class SimulatedCluster(Executor):
    """Its runs take a minute on average, by a clock that jumps ahead whenever one is waited for."""

    def __init__(self, seed: int) -> None:
        self.random, self.busy = np.random.default_rng(seed), 0.0
        self.ends: dict[Future[object], tuple[float, object]] = {}
        self.origin, self.is_open = time.monotonic(), True
        threading.Thread(target=self._tick, daemon=True).start()

    @property
    def clock(self) -> float:
        return time.monotonic() - self.origin

    def submit(self, fn: Callable[..., object], /, *args: object, **named: object) -> Future:
        future, spread = Future[object](), np.sqrt(np.log1p(0.5**2))
        seconds = 60 * self.random.lognormal(-(spread**2) / 2, spread)
        future.set_running_or_notify_cancel()
        self.busy += seconds
        self.ends[future] = self.clock + seconds, fn(*args, **named)
        return future

    def _tick(self) -> None:
        while self.is_open:
            time.sleep(0.01)
            ends = dict(self.ends)
            if any(future._waiters for future in ends):
                self.origin -= max(min(end for end, _ in ends.values()) - self.clock, 0.0)
            for future in [future for future, (end, _) in ends.items() if end <= self.clock]:
                future.set_result(self.ends.pop(future)[1])


def busy_workers(name: str, seed: int) -> str:
    (problem, truths), cells, walls = case_of(name), [], []
    for asynchronous in (False, True):
        cluster = SimulatedCluster(seed)
        box = boxed(problem, executor=cluster, workers=WORKERS, asynchronous=asynchronous)
        found = outcome(bq.failure_probability(box, key=seed), truths)
        walls.append(cluster.clock)
        cluster.is_open = False
        busy = cluster.busy / WORKERS / walls[-1]
        cells.append(f"{found.calls} calls, {busy:.0%} busy, error {found.error:+.1%}")
    return f"in rounds {cells[0]}; asynchronous {cells[1]}; {walls[1] / walls[0]:.2f} of the time"


def rows() -> Iterator[Row]:
    """For the scoreboard."""
    for name in (*BENCHMARKS, "wide cubic"):
        yield Row("rounds of 16", name, partial(rounds, name), 0)
    for name in (*TABLE_PROBLEMS, *list(hidden_problems.CASES)[:2]):
        for size in TABLE_SIZES:
            yield Row("table alone", f"{name}, {size} runs", partial(table_alone, name, size), 0)
    for name in ("plain", "oscillator"):
        for kind, bias in {"no table": None, "true table": 0.0, "3% off": 0.03}.items():
            yield Row("tables", f"{name}, {kind}", partial(with_table, name, bias), 0)
    for where in ("at random", "on failure", "in a region"):
        yield Row("skipped", where, partial(crashing, where), 0)


def command(*words: object) -> str:
    line = [sys.executable, "-m", "bqfpf", *map(str, words)]
    return subprocess.run(line, check=True, capture_output=True, text=True).stdout


def answer(table: str) -> list[tuple[float, float]]:
    with open(table, newline="") as file:
        runs = [(x["id"], float(x["r"]), float(x["s"])) for x in csv.DictReader(file)]
    Path("runs.csv").write_text("id,g\n" + "".join(f"{i},{margin(r, s)}\n" for i, r, s in runs))
    return [(r, s) for _, r, s in runs]


def same_as_auto(seed: int) -> str:
    """With one process for each step."""
    asked, called = [], []
    while "No further" not in command("ask", "study.toml", "--count", 8, "--seed", seed):
        asked += answer("study-asked.csv")
        command("tell", "study.toml", "runs.csv")

    def logged(r: np.ndarray, s: np.ndarray) -> float:
        called.append((float(r), float(s)))
        return margin(float(r), float(s))

    offline = load_study("study.toml").problem
    online = bq.Problem(offline._inputs._program, bq.BlackBox(logged, workers=8))
    first, second = (bq.failure_probability(p, key=seed).bounds().upper for p in (offline, online))
    is_same = sorted(asked) == sorted(called) and first.value == second.value
    return f"{len(asked)} runs, {'the same' if is_same else 'DIFFERENT'}"


def time_to_ask(seed: int) -> str:
    """With a tolerance that keeps it asking. The timed ask plans a new round."""
    Path("study.toml").write_text(f"{STUDY}method.rtol = 1e-7\n")
    study, made, journal = load_study("study.toml"), 0, Path("study.journal")
    while made < 100:
        runs = bq.ask(study.problem, study.method, key=seed, count=WORKERS)
        if not runs:
            return f"done after {made} runs"
        made += bq.tell(study.problem, [x | {"g": margin(x["r"], x["s"])} for x in runs]).new
    told = journal.read_bytes()
    for _ in ("to warm the cache", "to be timed"):
        journal.write_bytes(told)
        Path("study-asked.csv").unlink(missing_ok=True)
        start = time.perf_counter()
        command("ask", "study.toml", "--count", WORKERS, "--seed", seed)
    return f"{time.perf_counter() - start:.1f} s with {made} runs"


def kills(seed: int, count: int = 5) -> str:
    """Each leaves all of a table's runs or none, and telling it again leaves each once."""
    random, sound, early = np.random.default_rng(seed), 0, 0
    command("ask", "study.toml", "--count", 200, "--seed", seed)
    size, journal = len(answer("study-asked.csv")), Path("study.journal")
    asked, problem = journal.read_bytes(), load_study("study.toml").problem
    start = time.perf_counter()
    bq.tell(problem, "runs.csv")
    seconds = time.perf_counter() - start
    for _ in range(count):
        journal.write_bytes(asked)
        with subprocess.Popen([sys.executable, "-c", TELLER], stdout=subprocess.PIPE) as teller:
            assert teller.stdout is not None
            teller.stdout.readline()
            time.sleep(1.2 * seconds * random.random())
            teller.kill()
        kept = bq.export_journal(journal, "kept.csv")
        added = bq.tell(problem, "runs.csv").new
        sound += (
            kept in (0, size) and kept + added == bq.export_journal(journal, "kept.csv") == size
        )
        early += not kept
    return f"{sound} of {count} sound; {early} came before the commit"


OTHER_FIGURES: dict[str, Callable[[int], str]] = {
    "same as Auto": same_as_auto,
    "time to ask": time_to_ask,
    "kills": kills,
    "busy workers on four-branch I": partial(busy_workers, "four-branch I"),
    "busy workers on rare cubic": partial(busy_workers, "rare cubic"),
    "busy workers on oscillator": partial(busy_workers, "oscillator"),
}


def main() -> None:
    chosen = options(__doc__, seeds=20)
    header("group", "row", "calls, or rounds", "converged", "errors", "held", "verdicts")
    for group, name, run, *_ in rows():
        if chosen.wants(f"{group}: {name}"):
            found = [run(seed) for seed in chosen.keys]
            counts = " ".join(str(one.calls) for one in found)
            errors = " ".join(f"{one.error:+.1%}" for one in found)
            converged, held = sum(o.converged for o in found), sum(all(o.held) for o in found)
            verdicts = ", ".join(filter(None, (one.verdict for one in found)))
            row([group, name, counts, converged, errors, f"{held}/{len(found)}", verdicts])
    for name, measure in OTHER_FIGURES.items():
        for seed in chosen.keys if chosen.wants(name) else ():
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                Path("study.toml").write_text(STUDY)
                row([name, f"seed {seed}", measure(seed)])


if __name__ == "__main__":
    main()
