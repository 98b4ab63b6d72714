"""The result of a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from pqreg.errors import DataError, InferenceError, OptionError
from pqreg.inference.choice import CovarianceChoice, read_covariance, read_reps
from pqreg.inference.covariance import Covariance
from pqreg.inference.splitting import Units
from pqreg.inference.stability import Retuner, Stability, assess_stability
from pqreg.results.facts import RowFacts
from pqreg.results.plots.choose import plot_results
from pqreg.results.record import Record
from pqreg.results.report import Summary
from pqreg.results.summary import summarize
from pqreg.results.table_packages import TableSupport
from pqreg.runtime.parallel import Workers


class Results(TableSupport):
    """What ``fit`` returns, for every model.

    One estimate is reported, and coefficients, standard errors and predictions all describe it.
    By default it is the oracle fit: the unpenalized refit on the selected structure. With
    ``refit=False`` it is the penalized estimate, which has no standard errors.

    Standard errors are computed when first needed. They take the structure as given; `stability`
    and ``fit(inference="split")`` do not.
    """

    def __init__(
        self,
        record: Record,
        encoder: Any,
        source: Any,
        choice: CovarianceChoice,
        workers: Workers,
        facts: RowFacts | None = None,
        covariance: Covariance | None = None,
    ) -> None:
        super().__init__(record, encoder, facts)
        self._source = source
        self._choice = choice
        self._workers = workers
        if covariance is not None:
            self._covariance = covariance

    def __repr__(self) -> str:
        return (
            f"<pqreg.Results of {self._record.method.name} for {self.model.endog_names}: "
            f"{len(self.selected)} of {self._record.design.n_predictors} predictors, "
            f"{len(self._names)} parameters>"
        )

    def get_robustcov_results(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None = None, *, groups: Any = None
    ) -> Results:
        """The same fit with another covariance estimator. Nothing is tuned again.

        Parameters
        ----------
        cov_type : {"nid", "kernel", "iid", "robust", "cluster", "boot"}
            The first three are for quantiles, and "robust" is for expectiles.
        cov_kwds : dict, optional
            ``"groups"``, a column name or a label per row, for "cluster" and "boot"; and
            ``"reps"``, the number of resamples, for "boot".
        groups : str or array, optional
            The same as ``cov_kwds={"groups": groups}``, as statsmodels spells it.
        """
        self._require_refit()
        design, record = self._design_for("a new covariance"), self._record
        if groups is not None:
            if cov_kwds and "groups" in cov_kwds:
                raise OptionError("groups is given twice: by itself and in cov_kwds.")
            cov_kwds = {**(cov_kwds or {}), "groups": groups}
        choice = read_covariance(
            cov_type, cov_kwds, record.system.loss, self._source, design, self._choice.seed
        )
        if choice.clusters is not None and (choice.clusters < 0).any():
            raise DataError(
                f"The cluster is missing on {(choice.clusters < 0).sum()} of the fitted rows. To "
                "drop those rows, give cov_type and cov_kwds to fit()."
            )
        facts = vars(self).get("_facts")
        results = Results(record, self._encoder, self._source, choice, self._workers, facts)
        # As in `fit`, an estimator that was asked for by name reports its troubles at once.
        results.cov_params()
        return results

    def stability(
        self,
        reps: int = 50,
        *,
        fraction: float = 0.5,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: int = 0,
    ) -> Stability:
        """Tune again on random subsamples, and count how often each predictor is selected.

        Rows are drawn without replacement (Meinshausen and Bühlmann 2010), within experiments,
        and by whole clusters if the covariance has them.

        Parameters
        ----------
        reps : int
            The number of subsamples.
        fraction : float
            The share of the rows, or clusters, in each.
        n_jobs, progress : optional
            As for ``fit``, whose settings are the defaults.
        random_state : int
            Seeds the subsamples. The result does not depend on `n_jobs`.

        Returns
        -------
        Stability
            With ``frequency``, ``by_equation`` and, for `riaq`, ``shared``.
        """
        record = self._record
        if record.selection != "selected":
            causes = {
                "none": "it has no penalty",
                "given": "its structure was given",
                "split": "inference='split' selected on other rows; fit without it",
            }
            raise InferenceError(
                f"This fit has no selection to repeat: {causes[record.selection]}."
            )
        design, reps = self._design_for("stability()"), read_reps(reps)
        if not isinstance(fraction, Real) or not 0 < fraction < 1:
            raise OptionError(f"fraction must lie between 0 and 1, not {fraction!r}.")
        if not isinstance(random_state, Integral) or random_state < 0:
            raise OptionError(f"random_state must be a non-negative integer, not {random_state!r}.")
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise OptionError(f"n_jobs must be a non-zero whole number or None, not {n_jobs!r}.")
        given = {"n_jobs": n_jobs, "progress": progress}
        workers = replace(self._workers, **{k: v for k, v in given.items() if v is not None})
        units = Units.of(design, self._choice.clusters, random_state)
        retuner = Retuner(design, record.method, record.tuning, units, fraction, random_state)
        return assess_stability(retuner, record.system, reps, workers)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report with ``1 - alpha`` intervals, as text, HTML, LaTeX or CSV."""
        return summarize(self, alpha)

    def plot(
        self, kind: str | None = None, ax: Any = None, *, columns: Sequence[str] | None = None
    ) -> Any:
        """Draw on the matplotlib axes `ax`, or on new ones, and return them.

        Parameters
        ----------
        kind : {"groups", "mean_scale", "quantiles", "path", "criterion", "coef"}, optional
            By default the first of these that suits the fit, passing over "criterion".
        ax : matplotlib.axes.Axes, optional
            Without it, "quantiles" draws a panel per column and returns the first.
        columns : list of str, optional
            The design columns to show; by default, the selected ones.
        """
        return plot_results(self, kind, ax, columns)

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the result to a file that `pqreg.load` reads.

        Parameters
        ----------
        path : str or path
            The file, which is replaced in one step.
        remove_data : bool
            Leave the rows out. The summary, tests and predictions for new data still work.
        """
        from pqreg.results import storage

        storage.save(self, path, remove_data)

    def __copy__(self) -> Results:
        # Nothing in a result is ever changed, so a copy can share it and need not be stored.
        twin = object.__new__(Results)
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Results:
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        from pqreg.results import storage

        return storage.from_state, (storage.to_state(self),)
