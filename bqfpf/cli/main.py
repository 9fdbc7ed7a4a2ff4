"""The command's arguments, and how it ends. Nothing heavy is imported until they are read."""

import argparse
import atexit
import gc
import signal
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path

from bqfpf import __version__
from bqfpf.cli.interrupts import insistent_ctrl_c, leave
from bqfpf.cli.streams import harden_streams
from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.simulators.signals import Terminated, sigterm_interrupts

METHOD_NAMES = (
    "auto, alapi, iass, lemcs, gemcs, less, gess, ak-lemcs, ak-gemcs, ak-less, ak-gess, asi-mcs, "
    "asi-is, asi-ss, nipi, double-loop, imcs, form, sorm, line-sampling"
)
_BY_SIGNAL = 128  # an exit status, plus the number of the signal
_OWN = "FILE.py:NAME for your own"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bqfpf",
        description="Failure probability bounds and sensitivities under imprecise probability.",
    )
    parser.add_argument("--version", action="version", version=f"bqfpf {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")

    def command(name: str, purpose: str, study: bool = True) -> Callable[..., object]:
        add = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if study:
            text = "a TOML file, a Python file that defines `problem`, or FILE.py:NAME"
            add.add_argument("study", metavar="STUDY", help=text)
        return add.add_argument

    def add_statistic(add: Callable[..., object]) -> None:
        add(
            "--statistic",
            type=lambda text: int(text) if text.isdecimal() else text,
            metavar="NAME",
            help="mean, variance or a whole number: a moment of g, not the failure probability",
        )

    def add_question(add: Callable[..., object]) -> None:
        add("--method", metavar="NAME", help=f"{METHOD_NAMES}, or {_OWN} (default: the study's)")
        add_statistic(add)
        add("--quantile", type=float, metavar="LEVEL", help="that quantile of g, such as 0.98")
        add(
            "--max-pf",
            type=float,
            metavar="P",
            help="a target for the verdict (default: the study's)",
        )
        add("--min-beta", type=float, metavar="B", help="the same as a reliability index")
        add("--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)")

    add = command("init", "write a small study that runs as it is", study=False)
    add("folder", type=Path, metavar="DIR")

    add = command("check", "validate a study, show its inputs and make one trial call")

    add = command("run", "analyse a study, or find its best design")
    add_question(add)
    add("--require-pass", action="store_true", help='exit with 3 unless the verdict is "passes"')
    add("--out", type=Path, metavar="DIR", help="write the report, figures and result here")
    add("--json", action="store_true", help="print JSON, and nothing else, on standard output")

    add = command("ask", "write the runs that an offline solver should make next")
    add("--count", type=int, metavar="N", help="the size of a round (default: that of the last)")
    add_question(add)
    add("--out", type=Path, metavar="CSV", help="the table (default: JOURNAL-asked.csv)")

    add = command("tell", "take in an offline solver's runs, and print the answer so far")
    text = "a CSV file or a workbook, or the folder of the runs' folders (the default)"
    add("table", type=Path, nargs="?", metavar="TABLE", help=text)

    add = command("compare", "run several methods with several seeds")
    add("--methods", required=True, metavar="A,B", help=f"names of methods, or {_OWN}")
    add("--seeds", type=int, default=10, metavar="N", help="how many seeds (default: 10)")
    add_statistic(add)
    add("--reference", metavar="VALUES", help="the true AVERAGE, or AVERAGE,LOWER,UPPER")
    add("--out", type=Path, metavar="DIR", help="keep the runs here (default: STUDY-comparison)")

    add = command("export", "write a journal's runs to a CSV file", study=False)
    add("journal", type=Path, metavar="JOURNAL")
    add("table", type=Path, metavar="CSV")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if "study" in options and sys.stderr.isatty():  # loading JAX takes some seconds
        print(f"Reading {options.study}", file=sys.stderr, flush=True)
    try:
        with insistent_ctrl_c(), sigterm_interrupts():
            command = getattr(import_module(f"bqfpf.cli.{options.command}"), options.command)
            return command(options) or 0
    except (InputError, SimulatorError, OSError) as error:
        _complain(f"error: {error}", error)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as error:
        _complain("interrupted.", error)
        return _BY_SIGNAL + (signal.SIGTERM if isinstance(error, Terminated) else signal.SIGINT)


def launch() -> int:
    """As a process of its own. Collecting garbage is a fifth of the time to load JAX and trace."""
    gc.set_threshold(200_000, 20, 20)
    harden_streams()
    status = 0
    # The first to be registered is the last to run, so a study's own handlers still do.
    atexit.register(lambda: leave(status) if status > _BY_SIGNAL else None)
    try:
        return (status := main())
    finally:
        if status <= _BY_SIGNAL:  # `leave` must still find the open files
            gc.freeze()


def _complain(message: str, error: BaseException) -> None:
    print("bqfpf:", message, *getattr(error, "__notes__", ()), file=sys.stderr)
