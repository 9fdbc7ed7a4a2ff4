"""`bqfpf compare`."""

import sys
from argparse import Namespace
from pathlib import Path

from bqfpf import comparison
from bqfpf.cli.progress import progress_bar
from bqfpf.cli.study import load_method, load_study
from bqfpf.cli.terminal import analysing, prepare, rescuing, warn
from bqfpf.core.errors import InputError
from bqfpf.core.files import write_text
from bqfpf.report.comparison import QUANTITIES


def compare(options: Namespace) -> None:
    name = Path(options.study).name.replace(".py", "").replace(".toml", "").replace(":", "-")
    folder = options.out or Path(f"{name}-comparison")
    with analysing():
        study = load_study(options.study)
        for warning in filter(None, [*study.warnings, study.settings_lost_by("--methods")]):
            warn(warning)
        if study.design is not None:
            warn("compare finds no design. It compares the methods at the central one.")
        if study.quantile is not None:
            raise InputError("compare takes a failure probability or a moment, and no quantile.")
        names = filter(None, map(str.strip, options.methods.split(",")))
        methods = {name.rpartition(":")[2]: load_method(name) for name in names}
        reference = _reference(options.reference) if options.reference else study.reference
        prepare(folder)
        bar = progress_bar("{n}/{total} runs [{elapsed}]", len(methods) * options.seeds)
        with bar, rescuing(study.problem, folder):
            found = comparison.compare(
                study.problem,
                methods,
                options.seeds,
                reference=reference,
                statistic=study.statistic if options.statistic is None else options.statistic,
                path=folder / "runs.jsonl",
                progress=lambda _: bar.update(),
            )
    write_text(folder / "comparison.txt", f"{found}\n")
    found.to_csv(folder / "comparison.csv")
    found.plot(folder)
    print(f"The table, its CSV file and the figure are in {folder}", file=sys.stderr)
    print(found)
    if all(row["refusal"] for row in found.rows):
        raise InputError("No method could run. The reasons are above.")


def _reference(text: str) -> dict[str, float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if len(values) not in (1, 3):
        raise InputError(f"--reference takes AVERAGE or AVERAGE,LOWER,UPPER, not {text!r}.")
    return dict(zip(QUANTITIES, values, strict=False))
