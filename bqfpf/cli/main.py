"""The command's arguments, and how it ends."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from bqfpf import __version__
from bqfpf.cli.run import run
from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.methods.names import METHODS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bqfpf",
        description="Failure probability bounds and sensitivities under imprecise probability.",
    )
    parser.add_argument("--version", action="version", version=f"bqfpf {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command = commands.add_parser("run", help="analyse a study", allow_abbrev=False)
    command.set_defaults(action=run)
    add = command.add_argument
    add("study", metavar="STUDY", help="a Python file that defines `problem`, or FILE:NAME")
    add("--method", metavar="NAME", help=f"one of {', '.join(METHODS)} (default: the study's own)")
    add(
        "--statistic",
        type=lambda text: int(text) if text.isdecimal() else text,
        metavar="NAME",
        help="mean, variance or a whole number: a moment of g, in place of the failure probability",
    )
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)")
    add("--out", type=Path, metavar="DIR", help="write the summary and figures to this folder")
    add("--json", action="store_true", help="print JSON, and nothing else, on standard output")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        options.action(options)
    except (InputError, SimulatorError, OSError) as error:
        _complain(f"error: {error}", error)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as error:
        _complain("interrupted.", error)
        return 130
    return 0


def _complain(message: str, error: BaseException) -> None:
    print("bqfpf:", message, *getattr(error, "__notes__", ()), file=sys.stderr)
