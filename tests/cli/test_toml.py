import json
from pathlib import Path

import pytest
from scipy.special import ndtr, ndtri

import bqfpf as bq
from bqfpf.cli.main import METHOD_NAMES, main
from bqfpf.cli.study import load_study
from bqfpf.method_names import METHODS

FORMULA = """
inputs.a = { distribution = "Normal", mean = [0, 0.5], std = 1 }
inputs.b = { distribution = "normal", mean = 0, std = 1 }
inputs.limit.value = 2
correlation = [{ between = ["a", "b"], value = -0.5 }]
solver.margin = "limit - a - b"
method = { name = "asi-mcs", samples = 20000 }
"""
DESIGN = """
inputs.strength = { distribution = "normal", mean = { design = [0, 9] }, std = 1 }
solver.margin = { "<b>yield</b>" = "strength - 1" }
design = { cost = "2 * strength", max_pf = 0.001, constraints = { room = "8 - strength_mean" } }
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_help_lists_every_method():
    assert METHOD_NAMES.split(", ") == list(METHODS)


@pytest.mark.slow
def test_a_newcomer_goes_from_init_to_a_report(capfd):
    assert main(["init", "my <study>"]) == main(["check", "my <study>"]) == 0
    printed = capfd.readouterr().out
    assert "from 10 measurements" in printed and "11.2407" in printed
    assert main(["init", "my <study>"]) == 2
    assert main(["run", "my <study>", "--out", "out", "--json"]) == 0
    data, page = json.loads(capfd.readouterr().out), Path("out/report.html").read_text()
    assert data["converged"] and "Measure next: load.mean" in page and "seed 0" in page
    assert (
        "my &lt;study&gt;" in page
        and page.count("data:image/png") == 9
        and "http:" not in page
        and "https:" not in page
    )
    loaded = bq.load("out/result.bqfpf", load_study("my <study>").problem)
    assert loaded.constant.value == data["constant"]["value"] and "<table>" in loaded._repr_html_()
    assert main(["export", "my <study>/study.journal", "runs.csv"]) == 0
    assert len(Path("runs.csv").read_text().splitlines()) == data["calls"] + 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_formula_with_correlation(capfd, encoding):
    Path("s.toml").write_text(FORMULA, encoding, newline="\r\n")
    assert main(["run", "s.toml", "--json"]) == 0
    upper = json.loads(capfd.readouterr().out)["bounds"]["upper"]
    assert upper["value"] == pytest.approx(ndtr(-1.5), abs=3.3 * upper["std"])  # 1 in 1,000


@pytest.mark.slow
def test_a_design_study(capfd):
    Path("s.toml").write_text(DESIGN)
    assert main(["run", "s.toml", "--json", "--out", "out"]) == 0
    assert json.loads(capfd.readouterr().out)["cost"] == pytest.approx(2 - 2 * ndtri(1e-3), 0.005)
    assert {"path.png", "tradeoff.png"} <= {path.name for path in Path("out").iterdir()}
    assert "<b>yield" not in Path("out/report.html").read_text()


def test_comparing_with_a_method_from_the_users_own_file(capfd):
    Path("s.toml").write_text(FORMULA.replace("[0, 0.5]", "0"))
    own = Path(__file__).parent.with_name("test_compare.py")
    arguments = ["--methods", f"asi-mcs,{own}:plain", "--seeds", "2", "--reference", "0.02275"]
    assert main(["compare", "s.toml", *arguments]) == 0
    assert "plain" in capfd.readouterr().out
    assert len(Path("s-comparison/comparison.csv").read_text().splitlines()) == 5


@pytest.mark.parametrize(
    "old, new, words",
    [
        (
            "std = 1 }\ninputs.b",
            "sdt = 1 }\ninputs.b",
            "[inputs.a]: unknown key 'sdt'. Did you mean 'std'",
        ),
        ("solver.", "slover.", "Did you mean 'solver'"),
        ("samples", "sampels", "Did you mean 'samples'"),
        ("20000", '"many"', "whole number"),
        ('"Normal"', '"norml"', "Did you mean 'normal'"),
        ("[0, 0.5]", "[0, 0, 5]", "two numbers"),
        ("[0, 0.5]", "[1, 0]", "lower end first"),
        ("mean = 0,", 'mean = "0",', "mean must be a number"),
        ("- a - b", "- a - c", "no input has that name"),
        ("- a - b", "- a", "nothing uses this input"),
        ("limit - a - b", "a + b <= limit", "that is limit - (a + b)"),
        ("solver.margin", "solver.retries = 2\nsolver.margin", "remove retries"),
        ("- a - b", "- a.b", "may not hold"),
        ("value = 2", "value = 2,5", "not valid TOML"),
        ("inputs.a", "format = 2\ninputs.a", "Upgrade"),
        ("mean = 0, std = 1", 'data = "absent.csv"', "Cannot read"),
    ],
)
def test_a_mistake_is_named(capfd, old, new, words):
    Path("s.toml").write_text(FORMULA.replace(old, new))
    assert main(["check", "s.toml"]) == 2
    assert words in capfd.readouterr().err
