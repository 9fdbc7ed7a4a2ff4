"""The manual's examples run, and the package keeps its layers."""

import re
from pathlib import Path

import pytest

import bqfpf as bq
from bqfpf.cli.main import main

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]
LAYERS = """core inputs simulators gp sampling estimators learning analysis methods
optimization report io
problem api comparison cli"""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = EXAMPLE.findall(page.read_text("utf-8"))
    assert examples
    exec("\n".join(examples), {})


def test_imports_run_one_way():
    layers = LAYERS.split()
    for path in (ROOT / "bqfpf").rglob("*.py"):
        own = path.relative_to(ROOT / "bqfpf").parts[0].removesuffix(".py")
        if not own.startswith("__"):
            for used in re.findall(r"from bqfpf\.(\w+)", path.read_text("utf-8")):
                edge = {used, own} == {"report", "io"}
                assert edge or layers.index(used) <= layers.index(own), f"{path} imports {used}"


def test_the_manuals_study_is_valid(tmp_path):
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/studies.md").read_text("utf-8"), re.DOTALL)
    (tmp_path / "study.toml").write_text(text[1])
    assert main(["check", str(tmp_path)]) == 0


def test_the_api_page_lists_every_public_name():
    rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(re.findall(r"\w+", " ".join(rows))) == sorted(bq.__all__)


def test_links_and_named_files_exist():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("papers/*.md")]:
        text = page.read_text("utf-8")
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
        for name in re.findall(r"`(\w+/\w+\.py)`", text):
            assert (ROOT / name).exists() or (ROOT / "bqfpf" / name).exists(), (
                f"{page.name}: {name}"
            )
