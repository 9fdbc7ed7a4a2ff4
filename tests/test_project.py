"""The manual's examples run, and it names all that is public."""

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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = EXAMPLE.findall(page.read_text("utf-8"))
    assert examples
    exec("\n".join(examples), {})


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
