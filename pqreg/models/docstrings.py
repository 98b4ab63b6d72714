"""The parts of the models' docstrings that they share."""

from inspect import cleandoc

from pqreg.core.references import Documented, with_references

_ROWS = """\
weights : str or array, optional
    A non-negative weight per row. Rows of weight 0 are dropped.
subset : str or array, optional
    The rows to use: a boolean per row, or row labels.
missing : {"drop", "raise"}
    What to do with a row that has a missing value."""

_PATH = """\
q : float or sequence of float, optional
    statsmodels' name for `tau`.
lam : float or sequence of float, optional
    The penalty's strength: one value, or a grid. By default a grid is made from the data.
penalty_factor : sequence or dict, optional
    Multiplies each column's penalty: 0 frees a column and infinity excludes it. A dict names
    columns or terms. The intercept and ``keep(...)`` columns stay unpenalized.
standardize : bool
    Penalize on a scale free of the data's units. Coefficients come back in the data's units.
n_jobs : int, optional
    The number of joblib workers; -1 uses all cores. The result does not depend on it.
progress : bool, optional
    Show a progress bar. By default, after two seconds in a terminal or notebook."""

_TUNING = """\
select : {"stepwise", "paper", "bic", "mqbic", "aic", "cv", "cv1se"}, optional
    The rule that chooses the model. The default, "stepwise" (also "ebic"), is pqreg's own, and
    suits explaining; "cv" suits predicting. "paper" is the model's published estimator and tuning,
    whose estimate is in ``coef_penalized``; `rq` has none. Giving `cv` alone implies "cv".
cv : int, str, array, splitter or list of (train, test), optional
    A number of folds (5 by default; 3 in hetqr's paper), a fold label per row, or a scikit-learn
    splitter. A boolean per row marks one validation set, which "paper" keeps out of the fit.
    Random folds keep clusters whole.
whole_terms : bool
    In stepwise selection, a factor, spline or ``group(...)`` enters whole, an interaction brings
    its lower terms, and the search starts from the full model too. False does none of these.
max_size : int, optional
    The largest model that may be chosen; ``n / log(n)`` by default.
screen : int, optional
    First keep this many predictors per experiment, those most correlated with the response,
    and use their union. Cross-validation repeats the screen inside each fold.
refit : bool
    Report the unpenalized refit on the selected structure, or else the penalized estimate.
inference : {"naive", "split", "double"}
    "split" selects on one half of the rows and estimates on the other. "double" also selects the
    controls that predict the kept columns, whose intervals are then valid; it is for `rq`,
    `hetqr`, `asglqr` and `gper`.
cov_type : str, optional
    The covariance estimator. The default, "sandwich", takes the rows as independent; "cluster" and
    "hac" allow for clusters and for time; "boot" resamples. "nid", "kernel" and "iid" are those of
    R's quantreg, and "robust" is the plain sandwich for expectiles.
cov_kwds : dict, optional
    ``"groups"`` for "cluster", which takes a list of two as well, and for "boot"; ``"maxlags"``
    and ``"time"`` for "hac"; ``"density"`` for "cluster" and "hac"; ``"reps"`` for "boot".
random_state : int
    Seeds folds, splits and resamples."""

_SECTIONS = {
    "{concavity}": """\
a : float, optional
    The concavity of "scad" or "mcp".""",
    "{noncrossing}": """\
noncrossing : bool
    Constrain the reported fit, so that its quantiles are in order at every row of the data.""",
    "{formula_parameters}": f"""\
formula : str
    A patsy formula, which may also use ``.``, ``poly``, ``group``, ``keep`` and ``experiment``.
data : DataFrame or dict
    The columns that the formula names.
{_ROWS}""",
    "{array_parameters}": f"""\
endog : array
    The response.
exog : array, DataFrame or sparse matrix
    The predictors, with the constant as a column.
{_ROWS}""",
    "{absorb}": """\
absorb : array, DataFrame or list of arrays, optional
    Labels of factors whose fixed effects are fitted but not reported. Leave the constant out of
    `exog`.""",
    "{path_parameters}": f"{_PATH}\n\nReturns\n-------\nPath",
    "{fit_parameters}": f"{_PATH}\n{_TUNING}\n\nReturns\n-------\nResults",
}


def with_shared_parameters(documented: Documented) -> Documented:
    """Replace a docstring's markers, such as ``{fit_parameters}``, and add its references."""
    text = cleandoc(documented.__doc__ or "")
    for marker, section in _SECTIONS.items():
        text = text.replace(marker, section)
    documented.__doc__ = text
    return with_references(documented)
