"""Tables of numbers, as people and programs save them."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest

import bqfpf as bq
from bqfpf.core.files import write_csv
from bqfpf.core.formula import Formula
from bqfpf.core.tables import Table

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
        "# load\n1.5\n# 7\n-2250.25\n300",
        "# load\nid,load\n# a,9\nb,1.5\n# a remark, of two parts\nc,-2250.25\nd,0.3E 03",
        "id,load\n# 1,1.5\n# 2,-2250.25\n#10,300",
        "# USGS\n#\nagency\tsite\tload\n5s\t15s\t14n\nA\t1\t1.5\nA\t1\t-2250.25\nA\t1\t300",
        "# id load\n1     1.5\n# a remark\n2 -2250.25\n3   3.0e+02\n",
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
        ("load\n980\n1.250\n1.310", "line 3.*decimals or thousands"),
        ("id;load\na;2.5\nb;1,250\nc;3.1", "line 3.*decimals or thousands"),
        ("id,load\n1,5\n# 2,6\n3,7", "line 3.*commented out"),
        ("load\n1.5-20", "not a number"),
        ("load\n1_000", "not a number"),
        ("id load\n1 2.5\n3.5", "line 3.*blanks"),
        ("load kN\n1 250\n1 310", "line 2.*blanks"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, data, words):
    with pytest.raises(bq.InputError, match=words):
        column(tmp_path, data)


def test_the_decimal_mark_can_be_said(tmp_path):
    assert [column(tmp_path, "id;load\na;1.250", mark) for mark in ".,"] == [[1.25], [1250.0]]


@pytest.mark.parametrize(
    "data, numbers",
    [("load\n1.250\n2\n1.310", [1.25, 2, 1.31]), ("load\n1.250\n980,5", [1250, 980.5])],
)
def test_the_rest_of_a_column_may_settle_a_mark(tmp_path, data, numbers):
    assert column(tmp_path, data) == numbers


def measurements(tmp_path, rows):
    (tmp_path / "t.csv").write_text(f"id,E\nA,204\nB,211\nC,198\nD,207\n{rows}\n")
    return Table(tmp_path / "t.csv", ["E"], with_units=True).measurements("E").values


@pytest.mark.parametrize(
    "row",
    ["Mean E,205", "Std E,5.5", "n,4", "E_mean,205", "Max of E,211", "Batch 1 average,205"]
    + ["5% fractile,195", "Sample size,4", "Median,205.5"],
)
def test_a_statistic_is_known_by_its_label(tmp_path, row):
    with pytest.raises(bq.InputError, match="line 6.*summary"):
        measurements(tmp_path, row)


@pytest.mark.parametrize("label", ["N", "E", "Std 2", "Max Weber", "Meander"])
def test_a_specimen_is_not_taken_for_a_statistic(tmp_path, label):
    assert measurements(tmp_path, f"{label},209") == [204, 211, 198, 207, 209]


def with_formulas(tmp_path, cells, is_requested):
    """Write a workbook's two formulas as other programs store them, with or without values."""
    book = openpyxl.Workbook()
    for row in (["E"], [1.5], ["=A2*2"], ['=IF(A2>1,A2*3,"")']):
        book.active.append(row)
    book.calculation.fullCalcOnLoad = is_requested
    book.save(tmp_path / "plain.xlsx")
    stored = iter(cells)
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "t.xlsx", "w") as changed,
    ):
        for name in plain.namelist():
            cell = r'(<c r="A\d")[^>]*>(<f>.*?</f>).*?</c>'
            xml = re.sub(
                cell, lambda m: next(stored).format(*m.groups()), plain.read(name).decode()
            )
            changed.writestr(name, xml)
    return Table(tmp_path / "t.xlsx", ["E"], with_units=True).measurements("E").values


NO_VALUE, BLANK = "{}>{}</c>", '{} t="str">{}<v></v></c>'
ZERO, THREE = "{}>{}<v>0</v></c>", "{}>{}<v>3</v></c>"


@pytest.mark.parametrize(
    "cells, is_requested, line",
    [
        ([NO_VALUE, NO_VALUE], True, 3),
        ([THREE, NO_VALUE], False, 4),
        ([THREE, ZERO], True, 4),
        ([ZERO, ZERO], False, 3),
    ],
)
def test_a_formula_that_was_never_calculated_is_refused(tmp_path, cells, is_requested, line):
    with pytest.raises(bq.InputError, match=f"line {line}.*Open the workbook.*save it"):
        with_formulas(tmp_path, cells, is_requested)


def test_a_calculated_formula_may_be_zero_or_blank(tmp_path):
    assert with_formulas(tmp_path, [THREE, ZERO], False) == [1.5, 3, 0]
    assert with_formulas(tmp_path, [THREE, BLANK], False) == [1.5, 3]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_csv(tmp_path / "t.csv", [["=1+1", "@a", -1.5]])
    assert (tmp_path / "t.csv").read_text().strip() == "'=1+1,'@a,-1.5"


def test_formulas_compute_and_do_nothing_else():
    assert Formula("-a^2 + max(b, 1, 2) * sqrt(pi)")(a=3.0, b=0.0) == -9 + 2 * np.sqrt(np.pi)
    for text in ("a.real", "open(a)", "[a]", "a if a else 1", "a > 1", "'a'", "sqrt(a, a)", "1 +"):
        with pytest.raises(bq.InputError, match="formula"):
            Formula(text)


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
