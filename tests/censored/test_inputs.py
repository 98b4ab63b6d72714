"""The ways to say that a response is censored, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pqreg
from tests.support.censored import CAPS, FLOOR, TIMES, censored_data

DATA = censored_data(200)
X = DATA[["x0", "x1"]].assign(const=1.0)[["const", "x0", "x1"]]


def params(response, data=DATA):
    return pqreg.rq(f"{response} ~ x0 + x1", data).fit().params.to_numpy()


def test_arrays_give_what_formulas_do():
    models = {
        TIMES: [
            pqreg.QuantReg(DATA.time, X, event=DATA.event),
            pqreg.QuantReg(DATA.time, X.assign(seen=1 * DATA.event), event="seen"),
            pqreg.QuantReg(DATA.time, sparse.csr_array(X.to_numpy()), event=list(DATA.event)),
        ],
        FLOOR: [pqreg.QuantReg(DATA.hours, X, limits=(0, None))],
        CAPS: [
            pqreg.QuantReg(DATA.time, X, limits=(None, DATA.cap.to_numpy())),
            pqreg.QuantReg(DATA.time, X.assign(cap=DATA.cap), limits=(-np.inf, "cap")),
        ],
    }
    for response, own in models.items():
        for model in own:
            np.testing.assert_allclose(model.fit().params, params(response))


def test_arguments_may_be_code_keywords_or_variables():
    data, floor = DATA.assign(status=1 + DATA.event, days=np.exp(DATA.time)), 0
    np.testing.assert_allclose(params("Surv(np.log(days), event=status == 2)", data), params(TIMES))
    res = pqreg.rq("censored(y=hours, lower=floor, upper=None) ~ x0 + x1", data).fit()
    np.testing.assert_allclose(res.params, params(f"censored(hours, {floor})"))
    np.testing.assert_allclose(res.params, params("censored(hours, hours.min())"))


def test_a_dot_leaves_out_the_event_and_the_limits():
    for response, used in ((TIMES, "event"), (CAPS, "cap")):
        model = pqreg.rq(f"{response} ~ .", DATA[["time", used, "x0"]])
        assert model.exog_names == ["Intercept", "x0"]
        assert model.endog_names == "time"


def test_a_row_without_its_event_or_limit_is_dropped_and_an_infinite_limit_is_none():
    data = DATA.assign(status=(1.0 + DATA.event).mask(DATA.index < 5))
    np.testing.assert_allclose(params("Surv(time, status == 2)", data), params(TIMES, DATA[5:]))
    data["cap"] = DATA.cap.mask(DATA.index < 5).mask((DATA.index >= 5) & (DATA.cap > 4.5), np.inf)
    assert np.isinf(data.cap).any()
    np.testing.assert_allclose(params(CAPS, data), params(CAPS, DATA[5:]))
    with pytest.raises(pqreg.DataError, match="missing in 'cap'"):
        pqreg.rq(f"{CAPS} ~ x0", data, missing="raise")


def test_a_limit_survives_single_precision():
    data = DATA.assign(y=DATA.time.clip(upper=1.1).astype(np.float32))
    res = pqreg.rq("censored(y, upper=1.1) ~ x0 + x1", data).fit(0.3)
    assert f"{(DATA.time > 1.1).sum()} rows" in str(res.summary())


def test_the_users_function_keeps_its_meaning_and_a_column_does_not_hide_ours():
    data = DATA.assign(censored=1 * ~DATA.event, Surv=DATA.x1)
    res = pqreg.rq("Surv(time, censored == 0) ~ x0 + Surv", data).fit()
    np.testing.assert_allclose(res.params, params(TIMES))

    def censored(y, lower):
        return y + lower

    np.testing.assert_allclose(pqreg.rq("censored(x2, 1) ~ x0", DATA).endog, DATA.x2 + 1)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, status) ~ x0", r"holds 1, 2.*Surv\(time, status == 2\)"),
        ("Surv(time, state) ~ x0", r"Surv\(time, state == 'dead'\)"),
        ("Surv(time, status == 3) ~ x0", "Every row is censored"),
        ("Surv(time) ~ x0", r"Write Surv\(time, event\)"),
        ("Surv(cap, time, event) ~ x0", "Delayed entry"),
        ("censored(hours) ~ x0", r"Write censored\(y, lower=0\)"),
        ("censored(hours, left=0) ~ x0", "cannot be read"),
        ("censored(hours, lower='0') ~ x0", "must be a number or a column"),
        ("censored(hours, lower=state) ~ x0", "lower limit must be numeric"),
        ("censored(hours, lower=0.5) ~ x0", r"beyond its lower limit .*np.maximum"),
        ("censored(hours, 0, 0) ~ x0", "not below the upper"),
        ("censored(hours, upper=hours) ~ x0", "Every row is censored"),
        ("censored(hours, 0) ~ hours", "both a response and a predictor"),
        ("censored(hours, 0) + time ~ x0", "must be the only one"),
        ("time ~ censored(hours, 0)", "can only be the whole response"),
        ("np.log(Surv(time, event)) ~ x0", "can only be the whole response"),
    ],
)
def test_a_bad_formula_names_its_fault(formula, message):
    data = DATA.assign(status=1 + DATA.event, state=np.where(DATA.event, "dead", "alive"))
    with pytest.raises(pqreg.DataError, match=message):
        pqreg.rq(formula, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": 1 + DATA.event}, r"event=\(status == 2\)"),
        ({"event": DATA.event, "limits": (0, None)}, "not both"),
        ({"limits": 0}, "must be a pair"),
        ({"limits": (None, None)}, "no effect"),
        ({"limits": (np.nan, None)}, "must be a number"),
    ],
)
def test_bad_arrays_name_their_fault(options, message):
    with pytest.raises(pqreg.PqregError, match=message):
        pqreg.QuantReg(DATA.hours, X, **options)


def test_a_limit_that_no_row_is_on_is_worth_a_warning():
    with pytest.warns(pqreg.DataWarning, match="No row is censored"):
        pqreg.rq("censored(hours, lower=-1) ~ x0", DATA)


@pytest.mark.parametrize("model", ["hetqr", "mqr", "asglqr", "gper", "cogper", "riaq"])
def test_the_other_models_point_to_rq(model):
    groups = {"groups": DATA.site % 2} if model == "riaq" else {}
    for response in (TIMES, FLOOR):
        with pytest.raises(pqreg.DataError, match=f"{model} cannot take a censored .*rq can"):
            getattr(pqreg, model)(f"{response} ~ x0", DATA, **groups)


@pytest.mark.parametrize(
    "options",
    [
        {"noncrossing": True},
        {"penalty": "lasso", "fuse": True},
        {"penalty": "lasso", "screen": 1},
        {"penalty": "lasso", "inference": "double"},
        {"cov_type": "nid"},
        {"cov_type": "iid"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "site", "density": "kernel"}},
    ],
)
def test_what_takes_every_response_as_seen_is_refused(options):
    with pytest.raises(pqreg.OptionError, match="censor"):
        pqreg.rq(f"{TIMES} ~ x0", DATA).fit([0.3, 0.5], **options)


def test_so_are_effects_ties_and_dask():
    model = pqreg.rq(f"{FLOOR} ~ x0", DATA)
    with pytest.raises(pqreg.OptionError, match="censored"):
        model.fit(0.7).get_robustcov_results("kernel")
    with pytest.raises(pqreg.OptionError, match="by a tie"):
        model.fit_structure({"x0": "shared"}, [0.5, 0.6])
    with pytest.raises(pqreg.OptionError, match=r"keep\(C"):
        pqreg.rq(f"{FLOOR} ~ x0 + absorb(site)", DATA)
    with pytest.raises(pqreg.OptionError, match="needs an intercept"):
        pqreg.rq(f"{FLOOR} ~ x0 - 1", DATA).fit(penalty="lasso")
    frame = pytest.importorskip("dask.dataframe").from_pandas(pd.DataFrame(DATA), 2)
    with pytest.raises(pqreg.OptionError, match="censored response needs all rows"):
        pqreg.rq(f"{FLOOR} ~ x0", frame)
