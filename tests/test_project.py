"""The manual's examples run, and it names all that is public."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import numpyro
import pytest

import bqfpf as bq
from bqfpf.cli.main import main
from docs import build_api

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
ON_THE_USERS_FILES = ("Command", "export_journal")
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=() if p.name == "README.md" else pytest.mark.slow) for p in PAGES],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = EXAMPLE.findall(page.read_text("utf-8"))
    assert examples
    exec("\n".join(examples), {})


def test_the_manuals_study_is_valid(tmp_path):
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/studies.md").read_text("utf-8"), re.DOTALL)
    (tmp_path / "study.toml").write_text(text[1])
    assert main(["check", str(tmp_path)]) == 0


def test_the_api_page_is_built_from_the_docstrings_of_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert text == build_api.page(), "Run python docs/build_api.py."
    assert {*re.findall(r"^\| `(\w+)", text, re.MULTILINE)} == {*bq.__all__}


@pytest.mark.slow
def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    names = {"bq": bq, "jax": jax, "jnp": jax.numpy, "np": np, "numpyro": numpyro}
    for name, thing in build_api.public_names().items():
        if name not in ON_THE_USERS_FILES:
            text = inspect.getdoc(thing)
            runner.run(doctest.DocTestParser().get_doctest(text, names, name, "", 0))
    assert runner.tries and not runner.failures


def test_links_and_named_files_exist():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("papers/*.md")]:
        text = page.read_text("utf-8")
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
        for name in re.findall(r"`(\w+/\w+\.py)`", text):
            assert (ROOT / name).exists() or (ROOT / "bqfpf" / name).exists(), (
                f"{page.name}: {name}"
            )
