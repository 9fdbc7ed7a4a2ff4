"""The report: its facts, its order, and its look in a browser and on paper."""

import hashlib
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

from bqfpf.cli.main import main
from bqfpf.report import digits
from experiments import browser

ROOT = Path(__file__).parents[2]
TITLE = '<script>document.write("owned")</script> & $x_1$ ' + "Träger" * 12
AUTHOR = '"><img src=x onerror=alert(1)>'
HEAD = f"title = '{TITLE}'\nauthor = '{AUTHOR}'\n[target]\nmin_beta = 2\nstop_early = false\n"
FORMULA = """
inputs.a = { distribution = "normal", mean = [0, 0.5], std = 1, unit = "kN" }
solver.margin = "2 - a"
method = { name = "asi-mcs", samples = 20000 }
"""
needs_chromium = pytest.mark.skipif(
    not (browser.program() and shutil.which("pdftotext")), reason="needs chromium and poppler"
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "beam"
    assert main(["init", str(folder)]) == 0
    text = (folder / "study.toml").read_text().replace("[inputs.load]", f"{HEAD}[inputs.load]")
    text = text.replace("cov = 0.12\n", "cov = 0.12\nunit = '<b>N</b>'\nsource = '<i>a code</i>'\n")
    text = text.replace("# characteristic", "characteristic").replace(
        '# unit = "mm"', 'unit = "mm"'
    )
    (folder / "study.toml").write_text(text, "utf-8")
    assert main(["run", str(folder), "--out", str(folder / "out"), "--require-pass"]) == 0
    return folder


@pytest.mark.slow
def test_the_data_carry_the_reports_facts(study):
    data = json.loads((study / "out/result.json").read_text())
    assert (data["title"], data["author"], data["verdict"]) == (TITLE, AUTHOR, "passes")
    assert data["target"] == pytest.approx({"max_pf": ndtr(-2), "min_beta": 2})
    assert data["criterion"] == ["g = 25 - deflection"]
    assert data["solver"]["command"][1:] == ["solver.py", "beam.inp"]
    assert data["inputs"]["load"]["unit"] == "<b>N</b>"
    assert data["inputs"]["modulus"]["source"] == "measurements.csv"
    files = {file["name"]: file["sha256"] for file in data["files"] if file["role"] != "program"}
    assert set(files) == {"study.toml", "beam.inp", "measurements.csv", "solver.py"}
    for name, digest in files.items():
        assert hashlib.sha256((study / name).read_bytes()).hexdigest() == digest
    (point,) = data["design_points"]
    x = point["inputs"]
    deflection = x["load"] * x["length"] ** 3 / (x["modulus"] * 20 * x["depth"] ** 3)
    assert deflection == pytest.approx(25, rel=0.005)
    predicted = point["outputs"]["deflection"]
    assert predicted["value"] == pytest.approx(deflection, abs=0.05) and predicted["std"] < 0.05
    mean = point["theta"]["load.mean"]
    scale = 0.12 * mean * np.sqrt(6) / np.pi
    quantile = mean - scale * (np.euler_gamma + np.log(-np.log(0.98)))
    assert point["characteristic"]["load"] == pytest.approx({"level": 0.98, "value": quantile})
    assert data["unit"] == "mm"
    runs = data["runs"]
    assert len(runs["points"]) == data["calls"]
    assert len((study / "out/runs.csv").read_text().splitlines()) == data["calls"] + 1
    middles = np.array(runs["predictions"], float)[-2:, 1]
    np.testing.assert_allclose(middles, np.ravel(runs["responses"])[-2:], atol=0.2)
    summary = " ".join((study / "out/summary.txt").read_text().split())
    assert summary.startswith(data["answer"]) and "e+05" not in summary


@pytest.mark.slow
@needs_chromium
@pytest.mark.parametrize("width", [360, 1280])
def test_in_a_browser(study, width):
    seen = browser.layout(study / "out/report.html", width)
    assert seen["title"] == TITLE and AUTHOR in seen["text"] and "<i>a code</i>" in seen["text"]
    assert not {"script", "i"} & set(seen["tags"])
    assert seen["width"] <= width and seen["least_font"] >= 11
    assert set(seen["scrolling"]) <= {"table dense"} and seen["answer_bottom"] < 640
    assert len(seen["images"]) >= 8 and len({tuple(image) for image in seen["images"]}) == 1
    order = """PASSES|Design for the upper bound|The average is not|Failure criterion
    |25 - deflection|solver.py beam.inp|measurements.csv|How it fails|partial factor
    |What to measure|Measure next|before it had seen them|The runs|Files and versions|Checked by"""
    places = [seen["text"].index(words.strip()) for words in order.split("|")]
    assert places == sorted(places)


@pytest.mark.slow
@needs_chromium
def test_on_a4_paper(study):
    pdf = browser.printed(study / "out/report.html")
    boxes = subprocess.run(["pdftotext", "-bbox", pdf, "-"], capture_output=True, text=True).stdout
    pages = boxes.split("<page ")[1:]
    assert 4 <= len(pages) <= 10 and "PASSES" in pages[0]
    for page in pages:
        size = re.match(r'width="(.*?)" height="(.*?)"', page).groups()
        assert np.array(size, float) == pytest.approx([595.3, 841.9], abs=1)
        ends = np.array(re.findall(r'xM(?:in|ax)="(.*?)"', page), float)
        assert len(ends) > 20 and ends.min() > 45 and ends.max() < 550  # none blank, none cut off


@pytest.mark.parametrize(
    "flags, status, first",
    [
        ("--max-pf 0.2 --require-pass", 0, "PASSES"),
        ("--min-beta 2 --require-pass", 3, "FAILS"),
        ("--min-beta 2", 0, "FAILS"),
        ("--min-beta 1.5 --require-pass", 3, "UNDECIDED"),  # the truth, so 19 seeds in 20
    ],
)
def test_the_exit_status_follows_the_verdict(tmp_path, capfd, flags, status, first):
    (tmp_path / "study.toml").write_text(FORMULA)
    assert main(["run", str(tmp_path), *flags.split()]) == status
    assert capfd.readouterr().out.startswith(first)


@pytest.mark.parametrize(
    "head, flags, words",
    [
        ("", "--require-pass", "needs a target"),
        ("", "--max-pf 3.8", "give min_beta"),
        ("", "--max-pf 0.1 --statistic mean", "has no verdict"),
        ("", "--quantile 0.9 --statistic mean", "not for both"),
        ("", "--quantile 0.9", "no method for bq.quantile"),
        ("target = {}", "", "[target]: give max_pf or min_beta"),
        ("target = { max_pf = 0.1, min_beta = 2 }", "", "not as both"),
        ("target = { max_fp = 0.1 }", "", "Did you mean 'max_pf'"),
        ("title = 3", "", "title must be text"),
    ],
)
def test_a_mistake_is_named_before_any_call(tmp_path, capfd, head, flags, words):
    (tmp_path / "study.toml").write_text(head + FORMULA)
    assert main(["run", str(tmp_path), *flags.split()]) == 2
    assert words in capfd.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, words",
    [
        ("{ max_pf = 0.5 }", "PASSES"),
        ("{ quantile = 0.1 }", "The 0.1 quantile of g is between"),
        ("{ name = 'sorm', formula = 'tvedt' }", "no error bar"),
        ("{ name = 'line-sampling', lines = 50 }", "LineSampling(lines=50)"),
    ],
)
def test_each_question_has_its_form_in_a_study(tmp_path, method, words):
    (tmp_path / "study.toml").write_text(f"{FORMULA.partition('method')[0]}method = {method}")
    assert main(["run", str(tmp_path), "--out", str(tmp_path)]) == 0
    page = re.sub(r"base64,[^\"]*", "", (tmp_path / "report.html").read_text("utf-8"))
    assert words in page and "g = 2 - a" in page and not re.search(r"\bnan\b", page)


@pytest.mark.slow
def test_a_python_study_shows_its_code(tmp_path, capfd):
    (tmp_path / "s.py").write_text(
        "import bqfpf as bq\n"
        "def margin(x):\n    return 3 - x\n"
        "problem = bq.Problem({'x': bq.normal(mean=0, std=1)}, margin)\n"
        "title, units, min_beta = 'A tie', {'x': 'kN'}, 3.5\n"
    )
    assert main(["run", str(tmp_path / "s.py"), "--json", "--require-pass"]) == 3
    data = json.loads(capfd.readouterr().out)
    assert (data["title"], data["inputs"]["x"]["unit"]) == ("A tie", "kN")
    assert data["criterion"] == ["def margin(x):\n    return 3 - x"]


def test_numbers_keep_their_digits():
    assert digits.interval(202253, 211405) == "[202253, 211405]"
    assert digits.interval(1000.001, 1000.002) == "[1000.001, 1000.002]"
    assert digits.interval(7.85e-9, 2.1e11) == "[7.85e-09, 2.1e+11]"
    random = np.random.default_rng(0)
    for low, share in 10 ** random.uniform([-9, -8], [12, 1], (200, 2)):
        shown = json.loads(digits.interval(low, low * (1 + share)))
        assert shown[1] - shown[0] == pytest.approx(low * share, rel=0.1)


def test_the_tutorial_shows_its_own_files():
    text, folder = (ROOT / "docs/tutorial.md").read_text("utf-8"), ROOT / "models/beam_calculix"
    for kind, name in (("toml", "tutorial.toml"), ("csv", "yield_tests.csv"), ("text", "beam.inp")):
        shown = re.search(rf"```{kind}\n(.*?)```", text, re.DOTALL)[1].splitlines()
        assert set(shown) <= set((folder / name).read_text("utf-8").splitlines())


@pytest.mark.slow
def test_noise_is_given_in_the_unit_of_g(tmp_path):
    (tmp_path / "study.py").write_text(
        "import bqfpf as bq\n"
        "g = bq.BlackBox(lambda load: 2 - load, noise=0.01)\n"
        "problem = bq.Problem({'load': bq.normal(mean=0, std=1)}, g)\n"
        "units, characteristic = {'g': 'MPa'}, {'load': 0.9}"
    )
    assert main(["run", str(tmp_path / "study.py"), "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "noise of 0.01, as given (a standard deviation, in MPa)" in page
    assert "1.2816 (90%)" in page


def test_a_characteristic_value_in_place_of_its_level_is_refused(tmp_path, capfd):
    study = FORMULA.replace('unit = "kN"', "characteristic = 235")
    (tmp_path / "study.toml").write_text(study)
    assert main(["run", str(tmp_path / "study.toml")]) == 2
    assert "[inputs.a]: The characteristic level of 'a' must be" in capfd.readouterr().err
