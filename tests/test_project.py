"""The manual's examples run, and the package keeps its layers."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]
LAYERS = """core inputs simulators gp sampling estimators learning analysis methods report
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
                assert layers.index(used) <= layers.index(own), f"{path} imports {used}"
