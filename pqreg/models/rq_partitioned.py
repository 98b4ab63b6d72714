"""What `rq` returns for a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn, get_args

from pqreg.core.features import IN_MEMORY, check_features, needs_all_rows
from pqreg.errors import DataError, OptionError, UsageError, check_choice
from pqreg.formula.censored import CENSORED_RESPONSES
from pqreg.formula.terms import parse
from pqreg.inputs.table import Table, empty_frame
from pqreg.models.fit_options import (
    InferenceOptions,
    Missing,
    PathOptions,
    SelectionOptions,
    refuse_unused,
)
from pqreg.models.options import read_workers
from pqreg.models.rq import QuantReg
from pqreg.models.steps import report
from pqreg.partitioned.blocks import Roles
from pqreg.partitioned.fit import fit_partitioned
from pqreg.partitioned.passes import Passes
from pqreg.partitioned.survey import BoundFormula, Survey
from pqreg.results.results import Results
from pqreg.runtime.parallel import Workers, one_blas_thread
from pqreg.selection.method import Method

_COV_TYPES = (None, "sandwich", "nid", "kernel", "cluster")


class PartitionedQuantReg(QuantReg):
    """`QuantReg` on rows that are never held together. Nothing is read before `fit`."""

    def __init__(
        self,
        formula: str,
        frame: Any,
        namespace: Mapping[str, Any],
        weights: Any = None,
        subset: Any = None,
        missing: Missing = "drop",
        experiments: Any = None,
        experiments_name: str = "experiments",
    ) -> None:
        check_choice("missing", missing, get_args(Missing))
        self._frame, self._missing = frame, missing
        self._table = Table.of(empty_frame(frame))
        self._roles = Roles(self._column("weights", weights), self._column("subset", subset))
        own = {name: namespace.get(name) for name in CENSORED_RESPONSES}
        parsed = parse(formula, self._table, (self._roles.weights, self._roles.subset), own)
        if parsed.censoring:
            check_features("rq", {"dask", "censored"})
        if len(parsed.responses) > 1 or parsed.experiment or experiments is not None:
            raise DataError(
                f"rq fits one response on one data set. {IN_MEMORY}, and use mqr or riaq."
            )
        if parsed.absorbed:
            check_features("rq", {"dask", "absorb"})
        self._formula = BoundFormula(parsed, self._table, namespace)

    def _column(self, option: str, name: Any) -> str | None:
        if name is None:
            return None
        if not isinstance(name, str):
            raise UsageError(
                f"With a Dask DataFrame, {option} must be the name of one of its columns, not "
                f"{type(name).__name__}. Add the column with data.assign(...)."
            )
        self._table.column(name)
        return name

    @property
    def formula(self) -> str:
        return self._formula.formula.text

    @property
    def endog(self) -> NoReturn:
        raise OptionError(needs_all_rows("endog"))

    @property
    def exog(self) -> NoReturn:
        raise OptionError(needs_all_rows("exog"))

    @property
    def endog_names(self) -> str:
        response = self._formula.formula.responses[0]
        return response.column or response.name

    @property
    def exog_names(self) -> list[str]:
        """The names of the design columns. Finding the levels takes a pass over the data."""
        return list(self._survey(self._roles, Workers())[1].dataset.design.columns)

    def __repr__(self) -> str:
        count = self._frame.npartitions
        return f"<pqreg.QuantReg of a Dask DataFrame in {count:,} partitions; call .fit()>"

    @property
    def _data_features(self) -> set[str]:
        return {"dask"}

    def _survey(self, roles: Roles, workers: Workers) -> tuple[Passes, Survey]:
        needed = self._formula.columns | roles.columns
        pairs = zip(self._frame.columns, self._table.names, strict=True)
        passes = Passes(self._frame[[label for label, name in pairs if name in needed]], workers)
        return passes, self._formula.survey(passes, roles, self._missing)

    def _fit_checked(
        self,
        method: Method,
        path: PathOptions,
        selection: SelectionOptions,
        options: InferenceOptions,
        asked: set[str],
    ) -> Results:
        if method.penalty is None:
            reason = "on a Dask DataFrame without a penalty: Dask's scheduler spreads the work"
            refuse_unused(reason, n_jobs=path.n_jobs)
        surveyed, passes, survey = self._surveyed(options, read_workers(path.n_jobs, path.progress))
        plan = surveyed._plan(method, path, selection, options, asked)
        # The fit splits the rows in its own way, whether or not that was asked for.
        plan = replace(plan, selector=method.selector(plan.tuning))
        with one_blas_thread():
            return report(fit_partitioned(plan, passes, survey))

    def _fit_given(
        self,
        given: Any,
        method: Method,
        options: InferenceOptions,
        workers: Workers,
        asked: set[str],
    ) -> Results:
        surveyed, passes, survey = self._surveyed(options, workers)
        plan = surveyed._plan_given(given, method, options, workers, asked)
        with one_blas_thread():
            return report(fit_partitioned(plan, passes, survey))

    def _surveyed(
        self, options: InferenceOptions, workers: Workers
    ) -> tuple[QuantReg, Passes, Survey]:
        """The model of the first pass's sample. Whatever can be refused is refused before that."""
        roles = replace(self._roles, clusters=self._cluster_columns(options))
        check_choice("cov_type", options.cov_type, _COV_TYPES)
        passes, survey = self._survey(roles, workers)
        surveyed = QuantReg.__new__(QuantReg)
        surveyed._accept(survey.dataset)
        return surveyed, passes, survey

    def _cluster_columns(self, options: InferenceOptions) -> tuple[tuple[str, ...], ...]:
        if options.cov_type != "cluster" or not isinstance(options.cov_kwds, Mapping):
            return ()
        if (groups := options.cov_kwds.get("groups")) is None:
            return ()
        ways = []
        for way in groups if isinstance(groups, list | tuple) else [groups]:
            names = self._table.crossed_names(way) if isinstance(way, str) else [way]
            ways.append(tuple(str(self._column("cov_kwds['groups']", name)) for name in names))
        return tuple(ways)
