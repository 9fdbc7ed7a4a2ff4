import csv
import json
import subprocess
import sys

import pytest
from scipy.special import ndtr

from bqfpf.cli.main import main

STUDY = """
import os
import bqfpf as bq

def margin(x):
    print("solver chatter")
    os.write(1, b"more chatter")
    return 3 - float(x)

problem = bq.Problem({"x": bq.PBox(bq.normal, mean=bq.Interval(0, 1), std=1)}, margin)
"""


def study(folder, text, name="study.py"):
    (folder / name).write_text(text)
    return str(folder / name)


@pytest.mark.slow
def test_json_alone_on_standard_output_and_figures_in_the_folder(tmp_path):
    command = [sys.executable, "-m", "bqfpf", "run", study(tmp_path, STUDY), "--method", "alapi"]
    command += ["--json", "--out", str(tmp_path / "new folder")]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    upper = json.loads(done.stdout)["bounds"]["upper"]
    assert upper["value"] == pytest.approx(ndtr(-2), rel=0.03)
    assert upper["reliability_index"] == pytest.approx(2, abs=0.02)
    assert "chatter" in done.stderr and "kappa" in done.stderr
    written = {path.name for path in (tmp_path / "new folder").iterdir()}
    assert written >= {"convergence.png", "components.png", "sobol.png", "summary.txt"}


def test_summary_of_a_named_problem_with_the_studys_own_method(tmp_path, capfd):
    text = STUDY.replace("problem =", "method = bq.ALAPI(initial=5)\nother =")
    assert main(["run", study(tmp_path, text) + ":other", "--seed", "2"]) == 0
    printed = capfd.readouterr().out
    for words in ("initial=5", "lower bound", "reliability index", "x.mean"):
        assert words in printed


def test_a_moment_from_the_command_line(tmp_path, capfd):
    text = STUDY + "method = bq.ASI(bq.MonteCarlo(500))"
    assert main(["run", study(tmp_path, text), "--statistic", "1", "--json"]) == 0
    data = json.loads(capfd.readouterr().out)
    assert data["quantity"] == "mean" and data["constant"]["value"] == pytest.approx(2.5, abs=0.2)


@pytest.mark.parametrize(
    "text, extra, words",
    [
        (None, [], "no study file"),
        ("x = (", [], "line 1: SyntaxError"),
        ("import nothing_like_this", [], "line 1: ModuleNotFoundError"),
        ("problem = 3", [], "must define problem"),
        (STUDY.replace("(0, 1)", "(1, 0)"), [], "line 10: Interval 'x.mean'"),
        (STUDY, ["--method", "alapy"], "Did you mean 'alapi'"),
        (STUDY, ["--out", "study.py"], "Cannot write"),
        (STUDY.replace("3 - float(x)", "undefined"), [], "NameError"),
    ],
)
def test_a_mistake_gives_one_message(tmp_path, monkeypatch, capfd, text, extra, words):
    monkeypatch.chdir(tmp_path)
    assert main(["run", study(tmp_path, text) if text else "absent.py", *extra]) != 0
    printed = capfd.readouterr()
    assert words in printed.err and "Traceback" not in printed.err and not printed.out


@pytest.mark.parametrize("fault, status", [("RuntimeError", 1), ("KeyboardInterrupt", 130)])
def test_finished_runs_survive_a_stop(tmp_path, capfd, fault, status):
    text = STUDY.replace("import os", "import os\nseen = []").replace(
        "    return", f"    seen.append(float(x))\n    if len(seen) == 8: raise {fault}\n    return"
    )
    arguments = ["run", study(tmp_path, text), "--method", "alapi", "--out", str(tmp_path)]
    assert main(arguments) == status
    (saved,) = tmp_path.glob("finished-runs-*.csv")
    assert str(saved) in capfd.readouterr().err
    rows = list(csv.DictReader(saved.read_text().splitlines()))
    assert len(rows) == 7 and all(float(row["g"]) == 3 - float(row["x"]) for row in rows)
