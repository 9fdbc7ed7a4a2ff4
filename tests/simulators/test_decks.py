"""Text into a solver, and numbers out of it."""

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
