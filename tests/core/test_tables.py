"""Measurements: the files that they come in, and the p-boxes that they give."""

import numpy as np
import pytest

import bqfpf as bq
from bqfpf.core.files import write_csv
from bqfpf.core.formula import Formula
from bqfpf.core.tables import Table
from experiments.simulators import TRUTHS, held_share

PLAIN = "id,load\na,1.5\nb,-2250.25\nc,3e2\n"


def column(tmp_path, data, decimal=None):
    (tmp_path / "t.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return Table(tmp_path / "t.csv", ["load"], decimal).numbers(["load"])[:, 0].tolist()


@pytest.mark.parametrize(
    "data",
    [
        *(PLAIN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        PLAIN.replace("a,", "é,").encode("cp1252"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t").upper(),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\nLoad\n\nid; Load \n;\na;1,5\nb;-2.250,25\nc;300\n",
        "Tests of 2026,,\n" + PLAIN.replace("\n", "\n,\n"),
        "load\n1,5\n\u22122 250,25\n300",
        'id,load\n"a\nb",1.5\nb,"-2,250.25"\nc,3D2',
    ],
)
def test_a_table_however_it_was_saved(tmp_path, data):
    assert column(tmp_path, data) == [1.5, -2250.25, 300.0]


@pytest.mark.parametrize(
    "data, words",
    [
        ("", "empty"),
        ("id,laod\na,1", "Did you mean 'laod'"),
        ("id,load\na,1,5", "line 2.*more cells"),
        ("id,load\na,1 kN", "line 2.*'1 kN'"),
        ("id;load\na;1.250\nb;2.500", "decimals or thousands"),
        ("id;load\na;1,5\nb;2.5", "line 3"),
        ("id,load\na,1\nTotal,1", "summary"),
        ('id,load\n"a,1\nb,2\nc,3', "quotation"),
        ("load,load\n1,2", "2 columns"),
        ("id,load\na,1e999", "not a number"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, data, words):
    with pytest.raises(bq.InputError, match=words):
        column(tmp_path, data)


def test_the_decimal_mark_can_be_said(tmp_path):
    assert [column(tmp_path, "id;load\na;1.250", mark) for mark in ".,"] == [[1.25], [1250.0]]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_csv(tmp_path / "t.csv", [["=1+1", "@a", -1.5]])
    assert (tmp_path / "t.csv").read_text().strip() == "'=1+1,'@a,-1.5"


def test_formulas_compute_and_do_nothing_else():
    assert Formula("-a^2 + max(b, 1, 2) * sqrt(pi)")(a=3.0, b=0.0) == -9 + 2 * np.sqrt(np.pi)
    for text in ("a.real", "open(a)", "[a]", "a if a else 1", "a > 1", "'a'", "min(a)", "1 +"):
        with pytest.raises(bq.InputError, match="formula"):
            Formula(text)


@pytest.mark.parametrize("family", TRUTHS)
def test_a_pbox_holds_the_parameters_at_its_rate(family):
    # 3.3 standard errors of 1,000 trials: a false alarm once in a thousand.
    assert held_share(family, 8, 0.9) == pytest.approx(0.9, abs=0.032)


@pytest.mark.parametrize("family", ["lognormal", "weibull"])
def test_a_pbox_of_much_data_is_the_distribution(family):
    twin = TRUTHS[family][0]
    pbox = bq.pbox_from_data(getattr(bq, family), twin.ppf((np.arange(300) + 0.5) / 300))
    middle = {name: (ends.low + ends.high) / 2 for name, ends in pbox.params.items()}
    assert pbox.constructor(**middle).cdf(twin.ppf(0.8)) == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    "family, data, words",
    [
        (bq.normal, [1, 2], "at least 3"),
        (bq.normal, [1, 1, 1], "no spread"),
        (bq.normal, [1, np.nan, 2], "Measurement 2"),
        (bq.lognormal, [1, 2, -1], "Measurement 3"),
        (bq.beta, [0.1, 0.2, 0.3], "give the intervals yourself"),
        (bq.normal, np.arange(30_000), "limit"),
    ],
)
def test_unusable_measurements(family, data, words):
    with pytest.raises(bq.InputError, match=words):
        bq.pbox_from_data(family, data)


@pytest.mark.parametrize(
    "make",
    [
        lambda: bq.MonteCarlo(1e12),
        lambda: bq.ALAPI(max_calls=1e5),
        lambda: bq.Problem({"x": bq.normal(mean=np.zeros(10**6), std=1)}, lambda x: x),
        lambda: bq.Problem(
            {"x": bq.normal(mean=0, std=1), "y": bq.Interval(np.zeros(999), 1)}, lambda x: x
        ),
        lambda: bq.failure_probability(
            bq.Problem({"x": bq.normal(mean=np.zeros(99), std=1)}, lambda x: x),
            bq.ALAPI(1e8),
            key=0,
        ),
    ],
)
def test_past_a_limit_the_refusal_is_at_once(make):
    with pytest.raises(bq.InputError, match="more than the limit"):
        make()
