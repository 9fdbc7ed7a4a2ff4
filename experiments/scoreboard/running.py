"""Running the rows that have no score yet, in worker processes."""

import argparse
import hashlib
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from experiments.scoreboard import scores
from experiments.sides import ROOT, sources, unpack

_SEEDS_PER_JOB = 4  # seeds of one problem share its compiled programs
_JOBS_PER_WORKER = 24  # a new process gives back the memory of those programs


def _git(*words: str) -> str:
    ended = subprocess.run(["git", *words], cwd=ROOT, capture_output=True, text=True)
    if ended.returncode:
        sys.exit(f"git {' '.join(words)} failed: {ended.stderr}")
    return ended.stdout.strip()


def stamp(revision: str | None) -> str:
    """The last commit that changed the library, and a digest of any changes since."""
    commit = _git("log", "-1", "--format=%h", revision or "HEAD", "--", "bqfpf")
    if revision or not _git("status", "--porcelain", "bqfpf"):
        return commit
    text = repr(sorted(sources(ROOT / "bqfpf").items()))
    return f"{commit}+{hashlib.sha256(text.encode()).hexdigest()[:6]}"


def _score(path: Path, commit: str, job: tuple[str, Sequence[int]]) -> bool:
    """Run one row for some seeds, and say whether all of them ended without an exception."""
    import bqfpf as bq
    from experiments.scoreboard.rows import rows

    warnings.simplefilter("ignore", bq.AccuracyWarning)
    name, seeds = job
    for seed in seeds:
        run, start = rows()[name].run, time.process_time()
        try:
            outcome = run(seed)
        except Exception:
            print(f"{name}, seed {seed}:\n{traceback.format_exc()}", file=sys.stderr)
            return False
        score = scores.Score(commit, name, seed, round(time.process_time() - start, 2), *outcome)
        scores.append(path, score)
        print(*score, file=sys.stderr, flush=True)
    return True


def _jobs(chosen: argparse.Namespace, commit: str) -> list[tuple[str, list[int]]]:
    """What is still to run, with every row's first seeds first."""
    from experiments.scoreboard.rows import rows

    done = {(score.row, score.seed) for score in scores.read(chosen.scores, commit)}
    jobs = []
    for name, row in rows().items():
        if not any(part in name for part in chosen.only.split(",")):
            continue
        count = row.short if chosen.short else row.full
        wanted = range(chosen.first_seed, chosen.first_seed + (count and (chosen.seeds or count)))
        seeds = [seed for seed in wanted if (name, seed) not in done]
        jobs += [
            (name, seeds[i : i + _SEEDS_PER_JOB]) for i in range(0, len(seeds), _SEEDS_PER_JOB)
        ]
    return sorted(jobs, key=lambda job: job[1][0])


def run(chosen: argparse.Namespace, commit: str) -> bool:
    """On a copy of the library, so that it may be edited meanwhile."""
    with tempfile.TemporaryDirectory() as scratch:
        if chosen.commit:
            unpack(chosen.commit, Path(scratch), "bqfpf")
        else:
            shutil.copytree(ROOT / "bqfpf", Path(scratch) / "bqfpf")
        sys.path.insert(0, scratch)
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(scratch) / "compiled"))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        context = multiprocessing.get_context("spawn")
        jobs, size = _jobs(chosen, commit), _JOBS_PER_WORKER * chosen.workers
        ended: list[bool] = []
        for start in range(0, len(jobs), size):
            with ProcessPoolExecutor(chosen.workers, context) as pool:
                ended += pool.map(
                    partial(_score, chosen.scores, commit), jobs[start : start + size]
                )
        return all(ended)
