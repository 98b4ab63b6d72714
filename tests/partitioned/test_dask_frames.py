"""rq on a Dask DataFrame gives what it gives in memory, without holding the rows."""

import os
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client

import pqreg
from pqreg.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    InferenceWarning,
    OptionError,
    UsageError,
)
from pqreg.partitioned import clusters, exact_fit, solve, survey
from tests.support.highs import highs_lasso, lasso_objective
from tests.support.partitions import loss, parts, table, text

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.errors.InferenceWarning")
FORMULA = "y ~ x1 + center(x2) + region"


def test_the_loss_is_that_of_a_linear_program():
    data = table(1500)
    result = pqreg.rq("y ~ x1 + x2", parts(data), weights="w").fit(0.8)
    X = np.column_stack([np.ones(1500), data.x1, data.x2])
    y, shares = data.y.to_numpy(), (data.w / data.w.sum()).to_numpy()
    optimum = lasso_objective(X, y, 0.8, highs_lasso(X, y, 0.8, shares), shares)
    assert result._state.n_passes >= 3
    assert loss(result, data, data.w) == pytest.approx(optimum, rel=1e-9)


def test_levels_missing_rows_weights_and_transforms_are_as_in_memory():
    data = table().assign(used=lambda data: data.firm != 7)
    data.loc[10:12, "region"] = "island"
    data.loc[100:300, "x1"] = np.nan
    data.loc[400:500, "w"] = 0.0
    data.loc[400:405, "region"] = "unweighted"
    data.loc[5000:5050, "region"] = None
    data.loc[600:620, "y"] = np.nan
    frame = dd.concat([parts(data[:0], 1), parts(data[:4000]), parts(data[:0]), parts(data[4000:])])
    formula = "y ~ standardize(x1, ddof=1) + center(x2) * region + I(center(x1) ** 2)"
    apart = pqreg.rq(formula, frame, weights="w", subset="used").fit([0.5, 0.9])
    whole = pqreg.rq(formula, data, weights="w", subset="used").fit([0.5, 0.9])
    pd.testing.assert_frame_equal(apart.coef, whole.coef, rtol=1e-7)
    assert (apart.nobs, apart.df_resid, apart.converged) == (whole.nobs, whole.df_resid, True)
    assert apart._record.design.n_missing == whole._record.design.n_missing
    assert apart.bic == pytest.approx(whole.bic, abs=1e-10)
    assert apart.prsquared == pytest.approx(whole.prsquared, abs=1e-3)
    with pytest.raises(DataError, match=r"'x1' \(201 rows\)"):
        pqreg.rq(formula, frame, missing="raise").fit()


HARD = {
    "sorted": lambda data, e: data.sort_values("y"),
    "rounded": lambda data, e: data.assign(y=np.round(0.2 * data.x1 + 0.6 * e)),
    "mass at zero": lambda data, e: data.assign(y=np.maximum(0, 0.4 * data.x1 + e)),
    "all discrete": lambda data, e: data.assign(
        y=(data.x1 + e).round(), x1=data.x1.round(), x2=0.0
    ),
    "exact on half": lambda data, e: data.assign(y=data.x1 / 3 + e * (data.firm < 100)),
    "rare value": lambda data, e: data.assign(x1=1.0 * data.index.isin([17, 4000, 4001])),
    "uneven spread": lambda data, e: data.assign(y=e * np.where(data.region == "west", 1e4, 1)),
    "outliers": lambda data, e: data.assign(y=data.y + 1e9 * (e > 2.5), x1=1 / data.x1),
}


@pytest.mark.filterwarnings("ignore::pqreg.errors.DataWarning")
@pytest.mark.parametrize("name", HARD)
def test_hard_data_is_fitted_exactly(name):
    data = HARD[name](table(), np.random.default_rng(1).normal(size=6000))
    apart, whole = (pqreg.rq(FORMULA, one).fit([0.3, 0.95]) for one in (parts(data, 2), data))
    assert apart.converged
    assert apart.gap < 1e-10
    assert loss(apart, data) == pytest.approx(loss(whole, data), rel=1e-10)


def test_a_search_that_is_cut_short_says_so_and_bounds_its_error(monkeypatch):
    monkeypatch.setattr(solve, "MOST_ROUNDS", 1)
    monkeypatch.setattr(exact_fit, "MOST_ROUNDS", 1)
    monkeypatch.setattr(solve, "_MOST_ENTRIES", 500)
    data = table()
    with pytest.warns(ConvergenceWarning):
        apart = pqreg.rq(FORMULA, parts(data)).fit()
    excess = 1 - loss(pqreg.rq(FORMULA, data).fit(), data) / loss(apart, data)
    assert not apart.converged
    assert 0 < excess <= apart.gap


@pytest.mark.parametrize("seed", range(2))
def test_a_poor_start_never_passes_for_the_answer(monkeypatch, seed):
    monkeypatch.setattr(survey, "FEWEST_ROWS", 100)
    data, rng = table(2000, seed), np.random.default_rng(seed)
    data = HARD["uneven spread"](data, rng.standard_cauchy(2000))
    data["w"] = rng.lognormal(sigma=3, size=2000)
    data.loc[rng.choice(2000, 10), "region"] = "island"
    apart, whole = (
        pqreg.rq("y ~ region * x1", one, weights="w").fit(0.98) for one in (parts(data, 1), data)
    )
    assert apart.converged
    assert loss(apart, data, data.w) == pytest.approx(loss(whole, data, data.w), rel=1e-10)


def test_named_errors_are_those_in_memory():
    data = table()
    for cov_type, tolerance in [("nid", 1e-6), ("kernel", 0.05), (None, 0.25)]:
        apart, whole = (
            pqreg.rq(FORMULA, one, weights="w").fit([0.5, 0.8], cov_type=cov_type)
            for one in (parts(data), data)
        )
        np.testing.assert_allclose(apart.bse, whole.bse, rtol=tolerance)
        if cov_type == "nid":
            np.testing.assert_allclose(
                apart.cov_params(), whole.cov_params(), rtol=1e-5, atol=1e-12
            )


def test_clusters_that_span_partitions_are_summed_whole(monkeypatch):
    data = table().assign(firm=lambda data: "f" + data.firm.astype(str))
    data.loc[:20, "firm"] = None
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    apart, whole = (
        pqreg.rq(FORMULA, one).fit([0.5, 0.8], **options) for one in (parts(data), data)
    )
    pd.testing.assert_series_equal(apart.params, whole.params)
    np.testing.assert_allclose(apart.bse, whole.bse, rtol=0.25)
    assert "200 clusters by firm" in text(apart)
    assert apart.bse.iloc[0] > 1.5 * pqreg.rq(FORMULA, parts(data)).fit().bse.iloc[0]
    monkeypatch.setattr(clusters, "MOST_CLUSTER_SUMS", 500)
    with pytest.raises(DataError, match="clusters are too many"):
        pqreg.rq(FORMULA, parts(data)).fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0.0005}, "so extreme a tau"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "few"}}, "only 5 clusters"),
    ],
)
def test_warnings_are_those_of_a_fit_in_memory(options, message):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(6000, 2)), columns=["y", "x"]).assign(
        few=np.arange(6000) % 5
    )
    said = []
    for frame in (data, parts(data)):
        with pytest.warns(pqreg.InferenceWarning) as caught:
            fit = pqreg.rq("y ~ x", frame).fit(**options)
            fit.summary()
        said.append({str(one.message) for one in caught if message in str(one.message)})
    assert said[0] and said[0] == said[1]
    assert "summed over partitions" in str(fit.summary())


def test_a_mass_or_a_rare_level_gets_no_confident_interval():
    data = table()
    with pytest.warns(InferenceWarning, match="tied"):
        censored = pqreg.rq("y ~ x2", parts(data.assign(y=data.y.clip(0)))).fit([0.2, 0.9])
    assert censored.bse.isna().tolist() == [True, False, True, False]
    data.loc[3:4, "region"] = "island"
    with pytest.warns(InferenceWarning, match="island"):
        assert pqreg.rq(FORMULA, parts(data)).fit().bse["region[T.island]"] > 0.3


def test_a_rare_level_with_its_own_spread_gets_the_error_that_it_has_in_memory(monkeypatch):
    monkeypatch.setattr(survey, "FEWEST_ROWS", 1500)
    data = table().assign(noisy=lambda d: d.index % 600 == 5, calm=lambda d: d.index % 600 == 9)
    data["y"] += 8 * data.noisy * np.random.default_rng(2).normal(size=6000)
    apart, whole = (
        pqreg.rq("y ~ x1 + noisy + calm", one).fit([0.5, 0.9]).bse[4:]
        for one in (parts(data), data)
    )
    # One of a level's ten rows more or less in the window moves its error by a fifth.
    np.testing.assert_allclose(apart, whole, rtol=0.25)
    assert apart.iloc[0] > 4 * apart.iloc[2]


def test_aliased_columns_are_dropped_as_in_memory():
    data = table().assign(twice=lambda data: 2 * data.x1 + 1)
    with pytest.warns(DataWarning, match="twice"):
        result = pqreg.rq("y ~ x1 + twice", parts(data)).fit()
    assert list(result.params.index) == ["Intercept", "x1"]
    with pytest.warns(DataWarning):
        assert result.predict({"x1": [1, 1], "twice": [3, 0]}).isna().tolist() == [False, True]


@pytest.mark.parametrize("n_rows", [200, 3000])
def test_columns_that_are_collinear_in_single_precision_are_aliased(n_rows):
    data = table(n_rows).astype({"x1": "float32", "x2": "float32"}).eval("total = x1 + x2")
    with pytest.warns(DataWarning, match="total"):
        result = pqreg.rq("y ~ x1 + center(x2) + total", parts(data)).fit()
    expected = pqreg.rq("y ~ x1 + center(x2)", data).fit()
    pd.testing.assert_series_equal(result.params, expected.params, rtol=1e-4)
    assert result.predict(data).notna().all()


@pytest.mark.parametrize("groups", [None, "firm"])
def test_a_penalty_selects_on_a_sample_and_refits_on_the_rest(groups):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if groups else {}
    data = table(3000)
    result = pqreg.rq("y ~ x1 + w", parts(data)).fit(penalty="scad", **options)
    assert result.selected == ["x1"]
    assert result.nobs + result._record.n_selection_rows == 3000
    assert 1100 < result.nobs < 1900
    assert "selected on a random sample" in text(result)
    if groups:
        assert 70 < result._state.covariance.n_clusters < 130


@pytest.mark.parametrize("n_rows", [200, 3000])
def test_the_result_holds_no_rows_and_saves(tmp_path, n_rows):
    data = table(n_rows)
    result = pqreg.rq(FORMULA, parts(data)).fit([0.5, 0.9])
    result.save(tmp_path / "fit.pqreg")
    for twin in (pqreg.load(tmp_path / "fit.pqreg"), pickle.loads(pickle.dumps(result))):
        assert text(twin) == text(result)
        pd.testing.assert_frame_equal(twin.predict(data), result.predict(data))
    assert len(pickle.dumps(result)) < 10_000
    table_of_both = pqreg.compare(result, pqreg.rq(FORMULA, data).fit([0.5, 0.9]))
    assert np.ptp(table_of_both["loss"].to_numpy()) < 1e-12
    with pytest.raises(DataError, match="Dask"):
        _ = result.resid


def test_only_fit_and_compute_read_the_data_and_progress_counts_the_passes(capsys):
    data, reads = table(3000), []

    def load(number):
        reads.append(number)
        return data[1000 * number : 1000 * (number + 1)]

    frame = dd.from_map(load, range(3), meta=data[:0])
    model = pqreg.rq(FORMULA, frame)
    assert not reads
    result = model.fit([0.5, 0.9], progress=True)
    assert len(reads) == 3 * result._state.n_passes <= 18
    assert "passes over the data" in capsys.readouterr().err
    reads.clear()
    for fit in (result, pqreg.rq(FORMULA, data).fit()):
        lazy = fit.predict(frame)
        assert not reads
        np.testing.assert_allclose(lazy.compute(), fit.predict(data))
        reads.clear()


def test_data_that_changes_between_passes_is_refused():
    data, sizes = table(3000), iter(range(3000, 0, -1))
    frame = dd.from_map(lambda _: data[: next(sizes)], [0], meta=data[:0])
    with pytest.raises(DataError, match="same rows each time"):
        pqreg.rq(FORMULA, frame).fit()


@pytest.mark.parametrize(
    "term",
    [
        "bs(x1, df=4)",
        "poly(x1, 2)",
        "cr(x1, df=3)",
        "I(x1 - x1.mean())",
        "x1.shift(1)",
        "x1.rank()",
        "pd.qcut(x1, 3)",
        "center(center(x1) ** 2)",
    ],
)
def test_terms_that_need_other_rows_are_refused_by_name(term):
    with pytest.raises(DataError, match=r"x1.* depends on other rows"):
        pqreg.rq(f"y ~ {term}", parts(table(1000))).fit()


def test_terms_with_given_knots_and_variables_are_accepted():
    data, knots = table(3000), [-1, 0, 1]  # noqa: F841
    formula = "y ~ bs(x1, knots=knots, lower_bound=-6, upper_bound=6) + poly(w, 2, raw=True)"
    apart, whole = pqreg.rq(formula, parts(data)).fit(), pqreg.rq(formula, data).fit()
    pd.testing.assert_series_equal(apart.params, whole.params, rtol=1e-6)


def test_what_needs_all_rows_is_refused_with_a_remedy():
    frame = parts(table(1000))
    model = pqreg.rq(FORMULA, frame)
    for options in [
        {"cov_type": "boot"},
        {"tau": [0.2, 0.8], "noncrossing": True},
        {"tau": [0.2, 0.8], "penalty": "lasso", "fuse": True},
        {"penalty": "lasso", "refit": False},
        {"penalty": "lasso", "inference": "double"},
        {"penalty": "lasso", "cv": "firm"},
    ]:
        with pytest.raises(OptionError, match="all rows at once"):
            model.fit(**options)
    for call in (model.fit_path, lambda: pqreg.rq("y ~ x1 + absorb(firm)", frame)):
        with pytest.raises(OptionError, match="all rows at once"):
            call()
    with pytest.raises(UsageError, match="name of one of its columns"):
        pqreg.rq(FORMULA, frame, weights=frame.w)
    with pytest.raises(UsageError, match=r"compute\(\)"):
        pqreg.hetqr(FORMULA, frame)
    with pytest.raises(DataError, match="no rows"):
        pqreg.rq(FORMULA, frame[frame.w < 0]).fit()


def test_a_lost_worker_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.undo()  # The workers have the usual sizes.
    data = table(25_000)

    def load(number, dies=True):
        # One worker exits while it reads the last partition for the second pass.
        with open(tmp_path / f"{number}-{dies}", "a") as log:
            log.write(".")
            is_second_read = log.tell() == 2
        if dies and number == 3 and is_second_read:
            os._exit(1)
        return data[6250 * number : 6250 * (number + 1)]

    expected = pqreg.rq(FORMULA, dd.from_map(load, range(4), meta=data[:0], dies=False)).fit()
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with Client(n_workers=2, silence_logs=50, **options):
        frame = dd.from_map(load, range(4), meta=data[:0])
        result = pqreg.rq(FORMULA, frame).fit()
    assert (tmp_path / "3-True").stat().st_size > result._state.n_passes
    pd.testing.assert_frame_equal(result.summary_frame(), expected.summary_frame(), rtol=1e-12)


def test_a_limit_and_heaps_are_found_from_the_sample():
    data = table()
    with pytest.warns(InferenceWarning, match=r"censored\(y, lower=0\), on data in memory"):
        pqreg.rq("y ~ x1", parts(data.assign(y=data.y.clip(0)))).fit(0.7)
    step = data.y.std() / 20
    with pytest.warns(InferenceWarning, match="in heaps"):
        pqreg.rq("y ~ region", parts(data.assign(y=step * np.round(data.y / step)))).fit()
