"""What `bqfpf check` shows and warns of, and the command on an unkind terminal."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import bqfpf as bq
from bqfpf.cli.main import main

TEN = "A1,204100\nA2,211800\nA3,198700\nA4,207300\nB1,215600\nB2,202900\nB3,209400\nB4,205200\n"
TEN += "C1,212500\nC2,200800\n"


@pytest.fixture(autouse=True)
def starter(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["init", "."])


def edit(file, old, new):
    assert old in Path(file).read_text()
    Path(file).write_text(Path(file).read_text().replace(old, new))


def checked(capfd, status=0):
    assert main(["check", "."]) == status
    printed = capfd.readouterr()
    return " ".join((printed.out + printed.err).split())


def test_it_shows_the_value_read_its_line_and_the_number_of_matches(capfd):
    edit("solver.py", "print(", "[print('TIP DEFLECTION', i) for i in range(399)]\nprint(")
    printed = checked(capfd)
    assert "400 last 400 TIP DEFLECTION = 13.759" in printed and "matches 400 times" in printed
    edit("study.toml", '"TIP DEFLECTION"', '{ pattern = "TIP DEFLECTION", take = "max" }')
    printed = checked(capfd)
    assert "deflection 398 400 max 399 TIP DEFLECTION 398" in printed and "Warning" not in printed


def test_it_does_not_bind_the_journal_to_a_model_that_is_being_mended(capfd):
    checked(capfd)
    edit("beam.inp", "80", "90")
    assert "The study is valid." in checked(capfd)
    assert bq.export_journal("study.journal", "runs.csv") == 1


@pytest.mark.parametrize(
    "file, old, new, words",
    [
        ("study.toml", "cov = 0.12", "cov = 12", "If 12 per cent is meant, write 0.12"),
        ("study.toml", "25 - deflection", "25 / 0 - deflection", "g is infinite"),
        ("measurements.csv", "198700", "1987000", "line 4: 1.987e+06 is far from the other"),
        ("measurements.csv", "198700", "198.7", "line 4: 198.7 is far from the other"),
        ("beam.inp", "{{length}}", "{{length:4.1f}}", "wider than its field"),
        ("beam.inp", "{{load}}", "{{load:.1e}}", "Give it more digits"),
    ],
)
def test_what_is_plainly_absurd_gets_a_warning(capfd, file, old, new, words):
    edit(file, old, new)
    printed = checked(capfd)
    assert words in printed and "is valid" not in printed


def test_a_cov_in_per_cent_in_a_python_study(capfd):
    Path("s.py").write_text(
        "import bqfpf as bq\nproblem = bq.Problem({'r': bq.lognormal(mean=9, cov=12)}, lambda r: r)"
    )
    assert main(["check", "s.py"]) == 0 and "per cent" in capfd.readouterr().out


@pytest.mark.parametrize(
    "row",
    ["Mean value,206830", "CoV,0.027", "Std. dev. (MPa),5500", "Keskiarvo,206830", ",2068300"],
)
def test_a_summary_among_the_measurements_is_an_error_with_its_line(capfd, row):
    Path("measurements.csv").write_text(f"specimen,modulus\n{TEN}{row}\n")
    assert "line 12: the row" in checked(capfd, 2)


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("25 - deflection", "25 - deflecton", "margin uses 'deflecton'"),
        ("25 - deflection", "lenght / 96 - deflection", "Did you mean 'length'"),
        ("25 - deflection", "deflection <= 25", "that is 25 - deflection"),
        ("workers = 1", 'verify = "no"', "verify must be true or false"),
        ("workers = 1", 'noise = "some"', "noise must be"),
    ],
)
def test_a_mistake_in_the_solver_is_named(capfd, old, new, words):
    edit("study.toml", old, new)
    assert words in checked(capfd, 2)


def test_the_settings_of_a_black_box_arrive():
    from bqfpf.cli.study import load_study

    edit("study.toml", "workers = 1", 'noise = 0.5\nversion = "mesh 2"\nverify = false')
    box = load_study(".").problem._system.model.black_box
    assert (box.noise, box.version, box.verify) == (0.5, "mesh 2", False)


def test_a_flag_that_drops_the_studys_settings_says_so(capfd):
    Path("s.toml").write_text(
        'inputs.x = { distribution = "normal", mean = 0, std = 1 }\n'
        'solver.margin = "1 - x"\nmethod.max_calls = 50'
    )
    assert main(["run", "s.toml", "--method", "iass"]) == 0
    assert "--method replaces the study's method and all its settings" in capfd.readouterr().err


def command(*arguments, **options):
    environment = os.environ | {"PYTHONPATH": str(Path(bq.__file__).parent.parent)}
    environment |= options.pop("env", {})
    return subprocess.run([sys.executable, "-m", "bqfpf", *arguments], env=environment, **options)


def test_a_closed_pipe_is_no_error():
    read, write = os.pipe()
    os.close(read)
    done = command("init", "more", stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_narrow_code_page_spells_what_it_lacks():
    done = command("init", "θ≤é", env={"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert done.returncode == 0 and "theta<=é" in done.stdout.decode("cp1252")


@pytest.mark.slow
def test_a_truncated_entry_of_the_compilation_cache_is_repaired():
    cache = {"JAX_COMPILATION_CACHE_DIR": str(Path("cache").absolute())}
    command("check", ".", env=cache, check=True)
    entries = list(Path("cache").glob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert not command("check", ".", env=cache, check=True, capture_output=True).stderr
    assert entries and all(entry.stat().st_size > 1000 for entry in entries)
