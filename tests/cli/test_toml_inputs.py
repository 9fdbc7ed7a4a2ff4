"""The TOML forms of inputs, dependence and systems, and measurements with units."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy import stats

import bqfpf as bq
from bqfpf.cli.main import main
from bqfpf.cli.study import load_study
from bqfpf.core.tables import Table

NORMAL = 'distribution = "normal", mean = 5, std = 1'
SHIFTED = bq.PBox(bq.normal, mean=bq.Interval(4, 5), std=1)
DATA = [206.5, 198.25, 211.125, 203.0]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("e.csv").write_text("x [GPa]\n" + "\n".join(map(str, DATA)))


def study(text):
    Path("study.toml").write_text(text)
    return load_study("study.toml")


def assert_same(problem, expected):
    assert problem.intervals == expected.intervals
    theta = [0.3 * low + 0.7 * high for low, high in expected.intervals.values()]
    u = np.sin(1.0 + np.arange(expected.dimension))
    for name, value in expected.transform(u, theta).items():
        np.testing.assert_allclose(problem.transform(u, theta)[name], value)


@pytest.mark.slow
@pytest.mark.parametrize(
    "text, expected",
    [
        ('distribution = "scipy.fisk", c = 8, scale = 5', lambda: stats.fisk(8, scale=5)),
        (
            'distribution = "normal", mean = [4, 5], std = 1, truncated.low = 3, maximum_of=[5, 9]',
            lambda: bq.maximum(bq.truncated(SHIFTED, low=3), bq.Interval(5, 9)),
        ),
        (
            'distribution = "categorical", values = [1, 2, 4], probabilities = [[0.1, 0.2], 0.7]',
            lambda: bq.PBox(
                bq.categorical, values=[1, 2, 4], probabilities=bq.Interval([0.1, 0.7], [0.2, 0.7])
            ),
        ),
        (
            f'distribution = "mixture", weights = [0.9, 0.1], components = [{{ {NORMAL} }}, '
            '{ distribution = "Fréchet", mean = 7, cov = 0.2 }]',
            lambda: bq.mixture([bq.normal(mean=5, std=1), bq.frechet(mean=7, cov=0.2)], [0.9]),
        ),
        ('distribution = "empirical", data = "e.csv"', lambda: bq.empirical(DATA)),
        (
            'distribution = "normal", mean = [4, 5], std = 1, free = true',
            lambda: bq.FreePBox(SHIFTED),
        ),
        (
            'distribution = "free", low = 0, mean = [1, 2]',
            lambda: bq.FreePBox(low=0, mean=bq.Interval(1, 2)),
        ),
        (
            'distribution = "free", data = "e.csv", low = 150, high = 250',
            lambda: bq.FreePBox.from_data(DATA, low=150, high=250),
        ),
        (
            f"{NORMAL}, points = [0, 1, 3], length = [1, 2]",
            lambda: bq.random_field([0, 1, 3], mean=5, std=1, length=bq.Interval(1, 2)),
        ),
    ],
)
def test_an_input_means_what_it_does_in_python(text, expected):
    found = study(f'inputs.x = {{ {text} }}\nsolver.margin = "300 - x"')
    assert_same(found.problem, bq.Problem({"x": expected()}, lambda x: x))


@pytest.mark.slow
def test_a_study_with_dependence_and_a_system_runs(capfd):
    inputs = "\n".join(f"inputs.{name} = {{ {NORMAL} }}" for name in "abcd")
    found = study(
        f"""{inputs}
        system = [["first", "second"]]
        correlation_kind = "spearman"
        correlation = [{{ between = ["a", "b"], matrix = [[1, [0.1, 0.4]], [[0.1, 0.4], 1]] }}]
        copula = [{{ between = ["c", "d"], family = "Frank", tau = 0.3 }}]
        solver.margin = {{ first = "12 - a - c", second = "12 - b - d" }}"""
    )
    expected = bq.Problem(
        dict.fromkeys("abcd", bq.normal(mean=5, std=1)),
        lambda a: a,
        correlation={("a", "b"): bq.Interval(0.1, 0.4)},
        correlation_kind="spearman",
        copula={("c", "d"): bq.Copula("frank", tau=0.3)},
    )
    assert_same(found.problem, expected)
    assert main(["run", "study.toml", "--out", "out"]) == 0
    printed = " ".join(capfd.readouterr().out.split())
    assert all(words in printed for words in ("Spearman's", "Frank copula", "(first, second)"))


@pytest.mark.parametrize(
    "text, words",
    [
        ('distribution = "scipy.fisc"', "Did you mean 'fisk'"),
        ('distribution = "scipy.fisk"', "'c' is missing"),
        ('distribution = "scipy.fisk", c = [1, 2]', "c must be a number"),
        (f"{NORMAL}, points = [0, 1]", "'length' is missing"),
        (f"{NORMAL}, truncated = 3", "must be a table"),
        ('distribution = "free", data = "e.csv"', "'low' is missing"),
        ('distribution = "empirical", data = "e.csv", sheet = "a"', "has no sheet"),
        (f"{NORMAL}, free = true", "1 to 8 Intervals"),
    ],
)
def test_a_mistake_is_placed(text, words):
    with pytest.raises(bq.InputError, match=rf"inputs\.x.*{words}"):
        study(f'inputs.x = {{ {text} }}\nsolver.margin = "300 - x"')


def measured(file, **options):
    table = Table(file, ["E"], with_units=True, **options)
    return table.measurements("E").values, table.unit("E")


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("e.xlsx")
    return "e.xlsx"


ROWS = [[f"S{i}", value] for i, value in enumerate(DATA)]


@pytest.mark.parametrize(
    "head",
    [[["id", form]] for form in ("E [N/mm2]", "E (N/mm2)", "e / N/mm2", "E in N/mm2")]
    + [[["id", "E"], units] for units in (["-", "N/mm2"], ["", "[N/mm2]"])],
)
def test_units_stand_in_the_header_or_under_it(head):
    Path("e.csv").write_text("\n".join(",".join(map(str, row)) for row in head + ROWS))
    assert measured("e.csv") == (DATA, "N/mm2")
    assert measured(workbook(Tests=[["Tensile tests"], [], *head, *ROWS])) == (DATA, "N/mm2")


@pytest.mark.parametrize("first", ["2O6.5", "l98", "~200", "206.5 GPa", "=B3*2"])
def test_a_mistyped_first_measurement_is_no_unit(first):
    with pytest.raises(bq.InputError, match="line 2.*not a number"):
        measured(workbook(Tests=[["E"], [first], *([value] for value in DATA)]))


def test_a_workbook_with_text_for_numbers_a_mean_or_two_sheets():
    assert measured(workbook(Tests=[["E"], [1.125], ["2,5"], [3]]))[0] == [1.125, 2.5, 3]
    with pytest.raises(bq.InputError, match="line 6.*summary"):
        measured(workbook(Tests=[["id", "E"], *ROWS, ["Mean", 204.7]]))
    file = workbook(Old=[["E"], [1]], New=[["id", "E"], *ROWS])
    assert measured(file, sheet="New")[0] == DATA
    with pytest.raises(bq.InputError, match="sheet = 'Old'"):
        measured(file)
    Path(file).write_text("E\n1\n")
    with pytest.raises(bq.InputError, match="not an Excel workbook"):
        measured(file)


@pytest.mark.slow
def test_the_manuals_study_of_many_kinds_is_valid():
    page = (Path(__file__).parents[2] / "docs/inputs.md").read_text("utf-8")
    study(page.partition("```toml\n")[2].partition("```")[0])
    assert main(["check", "study.toml"]) == 0
