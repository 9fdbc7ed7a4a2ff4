"""Text into a solver, and numbers out of it."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import STANDARD

import bqfpf as bq
from bqfpf.core.errors import RunFailed
from bqfpf.simulators.patterns import Pattern
from bqfpf.simulators.templates import Template

TABLE = "stresses\n 1 2.0\n 2 -7.0\n 3 5.0D0\n 4 1.0\n"


def fill(text, **values):
    return Template(text, "deck").fill(values)


def test_a_number_fits_20_characters_with_all_the_digits_that_do():
    values = np.random.default_rng(0).normal(size=600) * 10.0 ** np.arange(-300, 300)
    words = fill("{{x}}", x=values).split()
    assert max(map(len, words)) == 20
    np.testing.assert_allclose(np.array(words, float), values, rtol=5e-13)
    assert fill("{{x}} {{y}}", x=7.849607529435055e-09, y=0.1 + 0.2) == (
        "7.84960752943505e-09 0.30000000000000004"
    )


@pytest.mark.parametrize(
    "text, filled",
    [
        ("{{depth/2}} {{ -depth :6.2f}}", "1.5  -3.00"),
        ("{{x[1]*depth}} {{ x[0] }} {{2*x}}", "6.0 1.0 2.0 4.0"),
        ("{{depth-x[0]}} {{a-b}}", "2.0 9.0"),
        ('{a} {{{depth}}} {{"{{"}}1, 2}} {{1, 2}, {3, 4}}', "{a} {3.0} {{1, 2}} {{1, 2}, {3, 4}}"),
    ],
)
def test_placeholders(text, filled):
    assert fill(text, depth=3.0, x=[1.0, 2.0], **{"a-b": 9.0}) == filled


@pytest.mark.parametrize(
    "text, words",
    [
        ("{{dept}}", "Did you mean 'depth'"),
        ("{{dept/2}}", "Did you mean 'depth'"),
        ("{{depth/}}", "Cannot read the formula"),
        ("{{}}", "Cannot read the formula"),
        ("{{1, 2}}", "two braces"),
        ("{{2}}", "names no input"),
        ("{{depth}", "close"),
        ("{{depth\n}}", "close"),
        ("{{depth, 1\n{{depth}}", "close"),
        ("{{depth[0]+1}}", "outside the input's shape"),
    ],
)
def test_what_cannot_be_filled_is_an_error_with_its_line(tmp_path, text, words):
    (tmp_path / "deck").write_text(f"{{{{depth}}}}\n\n{text}")
    with pytest.raises(bq.InputError, match=f"deck, line 3: .*{words}"):
        g = bq.Command(["python"], templates=[tmp_path / "deck"], read="g")
        bq.Problem({"depth": STANDARD}, g)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-be"])
def test_a_template_keeps_its_encoding(tmp_path, encoding, mark):
    text, path = f"{mark}béton {{{{x}}}}\r\n", tmp_path / "deck"
    path.write_bytes(text.encode(encoding))
    if encoding == "utf-32-be" and not mark:
        with pytest.raises(bq.InputError, match="byte-order mark|damaged"):
            Template.read(path)
    else:
        assert Template.read(path).encoded({"x": 1}) == text.replace("{{x}}", "1.0").encode(
            encoding
        )


@pytest.mark.parametrize(
    "data, words",
    [
        ("{{é}}".encode("cp1252"), "not UTF-8"),
        ("{{x}}".encode("utf-16") + b"\0", "damaged"),
        (b"PK\x03\x04{{x}}", "archive"),
    ],
)
def test_a_template_that_cannot_be_kept_is_refused(tmp_path, data, words):
    Path(tmp_path / "deck").write_bytes(data)
    with pytest.raises(bq.InputError, match=words):
        Template.read(tmp_path / "deck")


@pytest.mark.parametrize(
    "take, value, line",
    [
        ("last", 1, 5),
        ("first", 2, 2),
        ("max", 5, 4),
        ("min", -7, 3),
        ("absmax", 7, 3),
        ("sum", 1, 2),
        ("all", [2, -7, 5, 1], 2),
    ],
)
def test_which_matches_are_taken(take, value, line):
    found = Pattern.of({"pattern": r"^\s*\d+ (\S+)", "take": take}).find(TABLE)
    assert np.array_equal(found.value, value) and found[1:3] == (4, line)


def test_one_row_that_is_no_number_spoils_a_maximum():
    with pytest.raises(RunFailed, match="NaN"):
        Pattern.of({"pattern": r"^ \d (\S+)", "take": "max"}).find(TABLE.replace("-7.0", "NaN"))


@pytest.mark.parametrize(
    "given, words",
    [
        ({"pattern": "a", "take": "maxabs"}, "Unknown take"),
        ({"pattern": "a", "tkae": "max"}, "Did you mean 'take'"),
        ({"take": "max"}, "no pattern"),
        ("*ERROR", "backslash"),
    ],
)
def test_a_mistaken_pattern_is_named(given, words):
    with pytest.raises(bq.InputError, match=words):
        Pattern.of(given)


@pytest.mark.parametrize(
    "text, value, filled",
    [
        ("{{x}}", 1e-5, "1.0e-05"),
        ("{{x}}", -2e16, "-2.0e+16"),
        ("{{x:g}}", 1e-5, "1.0e-05"),
        ("{{x:g}}", 200000.3, "200000.0"),
        ("{{x:.0e}}", 3e4, "3.0e+04"),
        ("{{x:10g}}", 210000.1, "  210000.0"),
        ("{{x:<8g}}", -3.0000001, "-3.0    "),
        ("{{x:06g}}", 20.000001, "  20.0"),
        ("{{x:g}}", 0.3 / 0.1, "3"),
        ("{{x:6.0e}}", 1e-5, "1.e-05"),
        ("{{x:5.0f}} {{x:g}}", 12, "   12 12"),
    ],
)
def test_a_number_has_a_decimal_point_unless_it_is_a_count(text, value, filled):
    assert fill(text, x=value) == filled


@pytest.mark.parametrize("text, filled", [("{{n:5g}}", "   12"), ("{{n:05g}}", "00012")])
def test_a_count_in_a_fixed_field_stays_whole_with_a_warning(text, filled):
    with pytest.warns(UserWarning, match="deck, line 1.*no decimal point"):
        assert fill(text, n=12) == filled


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs a Fortran compiler")
def test_fortran_reads_a_deck_as_it_was_meant(tmp_path):
    (tmp_path / "echo.f90").write_text(
        "real(8) :: a, b, c\nopen (1, file='deck')\nread (1, '(E20.8/F10.3/E12.4)') a, b, c\n"
        "print '(A, D24.16)', 'U =', a, 'U =', b, 'U =', c\nend\n"
    )
    subprocess.run(["gfortran", "echo.f90", "-o", "echo"], cwd=tmp_path, check=True)
    (tmp_path / "deck").write_text("{{x}}\n{{x:10g}}\n{{x:12.0e}}\n")
    read = {"pattern": "U =", "take": "all"}
    g = bq.Command([tmp_path / "echo"], templates=[tmp_path / "deck"], read=read, folder=tmp_path)
    for x in (1e-5, -3e-7, 2e16, 4e-120):
        np.testing.assert_allclose(g(x=x), [x, x, x], rtol=1e-14)


def test_a_number_that_overflows_its_field_in_any_run_gets_a_warning():
    with pytest.warns(UserWarning, match="deck, line 1.*wider than its field"):
        fill("{{x:6.2f}}", x=-123.0)


PATTERNS = ["U =", r"U = (\S+)", r"U = ([-\d.]+)", r"U\s*=\s*([-+\d.eE]+)", r"U = *(\d+)"]


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize(
    "token, number",
    [
        ("0.125E 04", 1250),
        ("1.2345+03", 1234.5),
        ("1.2345-103", 1.2345e-103),
        ("1.D+03", 1000),
        ("-2.5q-1", -0.25),
        ("12 mm", 12),
        ("12.5 100.0", 12.5),
        ("12.5, 3", 12.5),
    ],
)
def test_any_pattern_reads_the_whole_token(pattern, token, number):
    assert Pattern.of(pattern).find(f"U = 9\nU = {token}\n").value == number


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize(
    "token",
    "1.#QNAN0|-1.#IND00|1.#INF|1.234,56|1,234.56|1\xa0234.56|1'234.5|1.234.567|1_000|3*0.4"
    "|1.5E+|1.5e|1.5-3|0x1.8p3|1.5 x 10^3|1.5×10³|1.5*^3|1.5+2.0j|1e999|NaN|-inf"
    "|********".split("|"),
)
def test_no_pattern_reads_the_first_digits_of_a_token(pattern, token):
    with pytest.raises(RunFailed, match="not a number"):
        Pattern.of(pattern).find(f"U = 9\nU = {token}\n")


@pytest.mark.parametrize("pattern", ["U =", r"U = *(\d+)", r"U = ([-\d.]+)"])
@pytest.mark.parametrize("numbers", ["12/100", "12:30"])
def test_the_first_of_two_numbers_that_could_be_one_is_read_with_a_warning(pattern, numbers):
    with pytest.warns(UserWarning, match="first of two numbers"):
        assert Pattern.of(pattern).find(f"U = {numbers}").value == 12


@pytest.mark.parametrize("row", ["12,3.5", "12,7,1"])
def test_a_comma_that_can_be_no_decimal_mark_parts_two_numbers(row):
    assert Pattern.of(r"U = (\d+)").find(f"U = {row}").value == 12


@pytest.mark.parametrize(
    "pattern, text",
    [
        (r"U.*(\d+\.\d+)", "U = 123.45"),
        (r"[\d.]+$", "U = 1.5E+03"),
        (r"(\S+)$", "U = 0.125E 04"),
        (r"([\d.]+) mm", "U = 1,234.56 mm"),
        (r"U\W+(\d+)", "U = .5"),
        ("U", "U 2 = 7"),
    ],
)
def test_no_pattern_reads_the_last_digits_of_a_token(pattern, text):
    with pytest.raises(RunFailed, match="not a number"):
        Pattern.of(pattern).find(text)


@pytest.mark.parametrize(
    "pattern, text, number",
    [
        (r"([\d.]+) mm", "U = -42.5 mm", -42.5),
        ("U =", "U = −42.5", -42.5),
        (r"U = -?([\d.]+)", "U = -42.5", 42.5),
        (r"U\W+([\d.]+)", "U ------42.5", 42.5),
        (r"U\.+(\S+)", "U.....42.5", 42.5),
        ("U =", "U = 1.0E+00-2.0E+00", 1),
        ("U =", "U = 2.5eV", 2.5),
        ("STRESS", "STRESS1234.5", 1234.5),
        (r"^.{6}(.{6})", "12.34567.89011.111", 67.89),
        (r"U = (\d+\.\d{3})", "U = 1.2345E+03", 1234.5),
        (r"^\d+,([^,]+)", "7,12,3.5", 12),
        (r"^\d+ (\S+)", "1 234.56", 234.56),
        (r"U = (\d+) \S+", "U = 1 234.56", 1),
        (r"passed (\d+)/\d+", "passed 3/10", 3),
    ],
)
def test_a_pattern_may_say_where_a_number_begins_and_ends(pattern, text, number):
    assert Pattern.of(pattern).find(text).value == number


@pytest.mark.parametrize("pattern", ["dU/dx1", r"dU/dx1\s*=?\s*(\S+)", r"dU/dx1.*= (\S+)"])
def test_a_name_does_not_match_a_longer_one(pattern):
    assert Pattern.of(pattern).find("dU/dx1 = 3\ndU/dx12 = 7\n").value == 3
    with pytest.raises(RunFailed, match="nothing that matches"):
        Pattern.of(pattern).find("dU/dx12 = 7\n")


def test_a_whole_word_goes_before_a_part_of_one():
    text = "U = 3\nU2 = 4\nUX = 5\nCPU = 0.3\nmax_U = 9\n"
    assert [Pattern.of(p).find(text).value for p in ("U", "U =", r"U = (\S+)")] == [3, 3, 3]
    assert Pattern.of("X =").find(text).value == 5
