"""`bqfpf ask` and `bqfpf tell`."""

import csv
import json
from pathlib import Path

import pytest

from bqfpf.cli.main import main

STUDY = """
inputs.r = { distribution = "lognormal", mean = 11, cov = 0.1 }
inputs.s = { distribution = "gumbel", mean = 5, std = 0.7 }
[solver]
offline = true
templates = ["job.inp"]
margin = "r - stress"
"""
TABLE = Path("study-asked.csv")


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    Path("job.inp").write_text("{{s}}")


def fill_in():
    rows = list(csv.DictReader(TABLE.read_text().splitlines()))
    loads = {row["id"]: float(Path("study-runs", row["id"], "job.inp").read_text()) for row in rows}
    TABLE.write_text("id,stress\n" + "".join(f"{i},{s + 0.02 * s * s}\n" for i, s in loads.items()))


def test_ask_keeps_a_table_that_holds_untold_answers(capfd):
    assert main(["check", "study.toml"]) == 0
    assert main(["ask", "study.toml", "--count", "2"]) == 0
    first = TABLE.read_text()
    assert first.startswith("id,r,s,stress,fault\n1,") and len(first.splitlines()) == 3
    assert main(["ask", "study.toml", "--count", "2"]) == 0 and TABLE.read_text() == first
    fill_in()
    assert main(["ask", "study.toml"]) == 2
    assert "2 answers that have not been told" in capfd.readouterr().err
    assert main(["tell", "study.toml", str(TABLE)]) == 0
    assert "New runs: 2. Still to come: 6.\nThese are too few" in capfd.readouterr().out


def test_an_offline_study_takes_no_command(capfd):
    Path("study.toml").write_text(STUDY + 'command = ["ccx"]')
    assert main(["ask", "study.toml"]) == 2
    assert "Remove command" in capfd.readouterr().err


@pytest.mark.slow
def test_rounds_lead_to_a_report(capfd):
    told = []
    while main(["ask", "study.toml", "--count", "8", "--seed", "3"]) == 0:
        if "No further run" in capfd.readouterr().out:
            break
        fill_in()
        assert main(["tell", "study.toml", str(TABLE)]) == 0
        told.append(" ".join(capfd.readouterr().out.split()))
    assert "more runs" in told[0] and "met its tolerance" in told[-1]
    assert main(["run", "study.toml", "--seed", "3", "--json", "--out", "out"]) == 0
    found = json.loads(capfd.readouterr().out)
    assert found["converged"] and found["solver"]["offline"]
    assert found["constant"]["value"] == pytest.approx(5.92e-4, rel=0.05)
    assert "made elsewhere" in Path("out/report.html").read_text()
