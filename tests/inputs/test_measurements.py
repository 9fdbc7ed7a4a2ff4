"""P-boxes from measurements that may be censored or missing, in Python and in a study."""

import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bqfpf as bq
from bqfpf.cli.study import load_study
from experiments.simulators import TRUTHS, censored_share, held_share


def scores(count):
    return stats.norm.ppf((np.arange(count) + 0.5) / count)


LIVES = np.minimum(1e6 * np.exp(scores(40)), 1e6)
RUN_OUTS = ["above" if life == 1e6 else None for life in LIVES]
WINDS = np.concatenate([2 * np.exp(0.35 * scores(48)), [99.0] * 12])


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


def ends(pbox):
    return np.array([[interval.low, interval.high] for interval in pbox.params.values()])


def lognormal_members(pbox):
    return [stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=m) for m, cov in product(*ends(pbox))]


@pytest.mark.parametrize(
    "data, words",
    [
        (LIVES, "20 of the 40 .* largest"),
        (np.maximum(np.exp(scores(12)), 0.6), "4 of the 12 .* smallest"),
        (np.minimum(30 + 3 * scores(60), 32).round(), "are 32, the largest"),
        (WINDS, "12 of the 60 measurements are 99, far from the rest"),
        ([*(30 + scores(20)), 0.1, 0.1], "are 0.1, far from the rest"),
    ],
)
def test_ties_and_codes_are_noticed(data, words):
    with pytest.warns(UserWarning, match=f"{words}.*censored.*missing"):
        bq.pbox_from_data(bq.lognormal, data)


def test_mere_rounding_is_seldom_noticed():
    # Under 1% of samples are. Ten of 200 would then come once in 20,000 seeds.
    samples = np.random.default_rng(0).exponential(3, (200, 30)).round(1) + 0.1
    with warnings.catch_warnings(record=True, action="always") as caught:
        for sample in samples:
            bq.pbox_from_data(bq.exponential, sample)
    assert len(caught) < 10


@pytest.mark.filterwarnings("error")
def test_run_outs_give_bounds_that_hold_the_truth():
    pbox = bq.pbox_from_data(bq.lognormal, LIVES, censored=RUN_OUTS)
    early = [member.cdf(5e4) for member in lognormal_members(pbox)]
    assert min(early) < 1.37e-3 < max(early) < 0.1
    narrow = bq.pbox_from_data(bq.lognormal, LIVES, 0.05, censored=RUN_OUTS)
    assert ends(narrow)[0].mean() == pytest.approx(1e6, rel=0.02)
    as_text = [">1e6" if side else life for life, side in zip(LIVES, RUN_OUTS, strict=True)]
    assert bq.pbox_from_data(bq.lognormal, as_text).params == pbox.params


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "data, missing",
    [
        (WINDS, [99]),
        (WINDS, 99.0),
        ([*WINDS[:48], "n/a", np.nan, None, "-999.0"], ["n/a", np.nan, -999]),
        ([*WINDS[:48], np.float32(99.9)], [99.9]),
        (np.ma.masked_equal(WINDS, 99), None),
    ],
)
def test_missing_values_are_left_out(data, missing):
    pbox = bq.pbox_from_data(bq.lognormal, data, missing=missing)
    assert pbox.params == bq.pbox_from_data(bq.lognormal, WINDS[:48]).params
    strong = [member.sf(6) for member in lognormal_members(pbox)]
    assert min(strong) < 8.5e-4 < max(strong)


def test_a_censored_exponential_has_the_chi_square_limits_of_a_life_test():
    lives, total = [1.0, 2.0, 4.0, 7.0, ">9", ">9", ">9"], 41
    limits = 2 * total / stats.chi2.ppf([0.975, 0.025], [2 * 4 + 2, 2 * 4])
    assert ends(bq.pbox_from_data(bq.exponential, lives))[0] == pytest.approx(limits, rel=1e-3)


@pytest.mark.parametrize("family", ["normal", "lognormal", "gamma", "exponential", "uniform"])
def test_a_limit_that_says_nothing_leaves_the_box_nearly_as_it_was(family):
    """The two boxes come from different sums: a posterior, and pivots that are sufficient."""
    data = TRUTHS[family][0].ppf((np.arange(30) + 0.5) / 30)
    plain, censored = (
        ends(bq.pbox_from_data(getattr(bq, family), values)) for values in (data, [*data, "<1e9"])
    )
    assert (np.abs(censored - plain) < 0.03 * np.ptp(plain, axis=1, keepdims=True)).all()


@pytest.mark.parametrize(
    "family, twin, fixed",
    [
        (bq.normal, stats.norm, {}),
        (bq.gumbel, stats.gumbel_r, {}),
        (bq.gumbel_min, stats.gumbel_l, {}),
        (bq.gamma, stats.gamma, {"floc": 0}),
    ],
)
def test_much_censored_data_give_scipys_maximum_likelihood(family, twin, fixed):
    values = stats.gamma(9).rvs(400, random_state=np.random.default_rng(0))
    sides = np.where(values > 10, "above", np.where(values < 6, "below", ""))
    values = values.clip(6, 10)
    data = stats.CensoredData(
        values[sides == ""], left=values[sides == "below"], right=values[sides == "above"]
    )
    fitted = twin(*twin.fit(data, **fixed))
    mean, spread = ends(bq.pbox_from_data(family, values, 0.05, censored=sides)).mean(axis=1)
    std = spread * mean if family is bq.gamma else spread
    assert [mean, std] == pytest.approx([fitted.mean(), fitted.std()], rel=0.01)


@pytest.mark.parametrize(
    "family, size, scheme",
    [
        ("lognormal", 40, "half ran out"),
        pytest.param("weibull", 20, "own limits", marks=pytest.mark.slow),
        pytest.param("uniform", 20, "both ends", marks=pytest.mark.slow),
    ],
)
def test_a_censored_pbox_keeps_its_confidence(family, size, scheme):
    # 3.1 standard errors of 500 samples: a false alarm once in a thousand.
    assert 0.92 <= censored_share(family, size, scheme) < 0.995


@pytest.mark.parametrize(
    "data, options, words",
    [
        ([1, 2, 3], {"censored": [None]}, "each of the 3"),
        ([1, 2, 3], {"censored": "above"}, "each of the 3"),
        ([1, 2, 3, 4], {"censored": [None, None, None, True]}, "entry 4 of censored"),
        ([1, 2, 3, "<4"], {"censored": [None, None, None, "above"]}, "but censored says"),
        ([1, 2, ">3", ">4"], {}, "neither censored nor missing"),
        ([1, 2, 3, "1,250"], {}, "measurement 4"),
        ([1, 2, 3, 0], {}, "missing.*detection limit"),
        ([1, 2, 3], {"missing": [[9]]}, "must list codes"),
    ],
)
def test_a_mistake_about_censored_or_missing_values_is_named(data, options, words):
    with pytest.raises(bq.InputError, match=words):
        bq.pbox_from_data(bq.lognormal, data, **options)


def study(folder, rows, keys="", distribution="lognormal"):
    Path(folder, "t.csv").write_text("\n".join(["life,end", *rows]))
    Path(folder, "study.toml").write_text(
        f'[inputs.life]\ndistribution = "{distribution}"\ndata = "t.csv"\n{keys}\n'
        '[solver]\nmargin = "life - 5e4"'
    )
    return load_study(str(folder / "study.toml"))


@pytest.mark.parametrize(
    "exact, run_out, keys",
    [
        ("{},", "> 1e6,", ""),
        ("{},failed", "1e6,Run out", 'censored = "end"'),
        ("{},1", "1e6,0.0", 'censored = { column = "end", above = 0 }'),
        ("{},FALSE", "1e6,TRUE", 'censored = { column = "end", above = true, exact = false }'),
    ],
)
def test_a_study_takes_censored_and_missing_values(tmp_path, exact, run_out, keys):
    rows = [run_out if life == 1e6 else exact.format(life) for life in LIVES.tolist()]
    found = study(tmp_path, [*rows, "-999.00,", "N/A,"], f'{keys}\nmissing = [-999, "n/a"]')
    expected = ends(bq.pbox_from_data(bq.lognormal, LIVES, censored=RUN_OUTS))
    np.testing.assert_allclose(list(found.problem.intervals.values()), expected)
    assert "20 censored above, 2 more missing" in found.context.descriptions["life"]
    assert not found.warnings


@pytest.mark.filterwarnings("error")
def test_a_study_warns_once_of_a_code_with_its_line(tmp_path):
    (warning,) = study(tmp_path, [f"{wind:.2f}," for wind in WINDS]).warnings
    assert "line 50" in warning and "censored" in warning and "missing = [99]" in warning


@pytest.mark.parametrize(
    "last, keys, distribution, words",
    [
        ("4,1", 'censored = "end"', "lognormal", "line 5: say what '1' means"),
        ("4,R0", 'censored = { column = "end", above = "RO" }', "lognormal", "what 'R0' means"),
        ("<4,above", 'censored = "end"', "lognormal", "line 5.*Correct one"),
        ("4,", 'censored = "ned"', "lognormal", "Did you mean 'end'"),
        (">4,", "", "empirical", "line 5 is censored"),
        ("n/a,", "", "lognormal", "line 5.*under missing"),
    ],
)
def test_a_doubtful_mark_in_a_study_is_refused(tmp_path, last, keys, distribution, words):
    with pytest.raises(bq.InputError, match=words):
        study(tmp_path, ["1,", "2,", "3,", last], keys, distribution)


def test_a_long_file_is_refused_before_it_is_read_to_its_end(tmp_path):
    with pytest.raises(bq.InputError, match="up to line 20202 alone.*limit of 20,000"):
        study(tmp_path, ["1.5,"] * 1_000_000)
