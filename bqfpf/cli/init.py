"""`bqfpf init`."""

import shlex
from argparse import Namespace
from importlib.resources import files

from bqfpf.core.errors import InputError


def init(options: Namespace) -> None:
    folder = options.folder
    starter = [file for file in (files("bqfpf.cli") / "starter").iterdir() if file.is_file()]
    if taken := [file.name for file in starter if (folder / file.name).exists()]:
        raise InputError(f"{folder} already holds {', '.join(sorted(taken))}. Name a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file in starter:
        (folder / file.name).write_bytes(file.read_bytes())
    study, out = (shlex.quote(str(folder / name)) for name in ("study.toml", "results"))
    print(f"Wrote a study of a cantilever. Next:\n\n  bqfpf check {study}")
    print(f"  bqfpf run {study} --out {out}")
