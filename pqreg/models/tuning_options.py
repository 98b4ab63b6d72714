"""Reading the options that say how a fit is tuned, and refusing those without effect."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from pqreg.core.arrays import Ints
from pqreg.errors import OptionError, UsageError, check_choice
from pqreg.inputs.dataset import Dataset
from pqreg.models.fit_options import PathOptions, SelectionOptions, refuse_unused
from pqreg.models.options import read_count, read_flag, read_strengths
from pqreg.selection.folds import folds_from_labels
from pqreg.selection.method import Method
from pqreg.selection.outcome import Fold, Select, Tuning


def read_path_tuning(path: PathOptions) -> Tuning:
    lam = read_strengths("lam", path.lam)
    return Tuning(
        grid=None if lam is None else np.unique(lam)[::-1],
        standardize=read_flag("standardize", path.standardize),
    )


def with_forward_test(method: Method, forward_test: bool | None) -> Method:
    if forward_test is None:
        return method
    return replace(method, forward_test=read_flag("forward_test", forward_test))


def read_tuning(
    path: PathOptions, selection: SelectionOptions, method: Method, dataset: Dataset, seed: int
) -> Tuning:
    by_column = None if read_flag("whole_terms", selection.whole_terms) else False
    if method.tunes_itself:
        refuse_unused(
            method.tunes_itself,
            lam=path.lam,
            penalty_factor=path.penalty_factor,
            standardize=None if path.standardize else False,
            **vars(selection)
            | {"refit": None if selection.refit else False, "whole_terms": by_column},
        )
        return Tuning()
    tuning = replace(
        read_path_tuning(path),
        screen=None if selection.screen is None else read_count("screen", selection.screen, 1),
        refit=read_flag("refit", selection.refit),
        seed=seed,
    )
    grid, select, cv, max_size = tuning.grid, selection.select, selection.cv, selection.max_size
    choosing = {
        "select": select,
        "cv": cv,
        "max_size": max_size,
        "forward_test": method.forward_test,
        "whole_terms": by_column,
    }
    if method.penalty is None:
        reason = "without a penalty; give penalty='lasso', 'alasso', 'scad' or 'mcp'"
        lam = grid if grid is not None and grid.any() else None
        refuse_unused(reason, lam=lam, penalty_factor=path.penalty_factor, **choosing)
        return tuning
    if not (method.selects or method.is_unpenalized(grid)):
        reason = "on ridge (l1_ratio=0), which keeps every column"
        refuse_unused(reason, max_size=max_size, whole_terms=by_column)
        if select not in (None, "cv", "cv1se"):
            raise OptionError(f"select={select!r} has no effect {reason}. Use 'cv' or 'cv1se'.")
        tuning = replace(tuning, refit=False)
    if grid is not None and len(grid) == 1 and not method.tunes_second_strength:
        refuse_unused("when lam is one number, which leaves nothing to choose", **choosing)
        return tuning

    if select is None:
        select = method.default_select if cv is None else "cv"
    check_choice("select", select, get_args(Select))
    if select == "paper":
        published = method.paper_tuning
        tuning = replace(tuning, select=published.select, cv=published.cv, paper=True)
    else:
        tuning = replace(tuning, select="stepwise" if select == "ebic" else select)
    if tuning.select != "stepwise":
        refuse_unused(f"with select={select!r}; it is for 'stepwise'", whole_terms=by_column)
    elif not method.knows_terms:
        refuse_unused("on this search, which always goes by columns", whole_terms=by_column)
    else:
        tuning = replace(tuning, whole_terms=selection.whole_terms)
    if not tuning.refit:
        refuse_unused("with refit=False", forward_test=method.forward_test)
    if tuning.paper or tuning.select == "stepwise":
        cause = "adds nothing to the paper's choice" if tuning.paper else "tests terms itself"
        refuse_unused(f"with select={select!r}, which {cause}", forward_test=method.forward_test)
    if not tuning.cross_validates:
        rule = f", which in {method.name} is {str(tuning.select).upper()}" * tuning.paper
        refuse_unused(f"with select={select!r}{rule}", cv=cv)
    return replace(
        tuning,
        cv=tuning.cv if cv is None else read_folds(cv, dataset),
        max_size=None if max_size is None else read_count("max_size", max_size, 0),
    )


def read_folds(cv: Any, dataset: Dataset) -> int | tuple[Fold, ...]:
    """A count, fold labels, a scikit-learn splitter, or a list of (train, test) positions."""
    n_rows = dataset.design.n_rows
    if isinstance(cv, Real):
        if (count := read_count("cv", cv, 2)) > n_rows:
            raise OptionError(f"cv={count} asks for more folds than the {n_rows} rows.")
        return count
    if hasattr(cv, "get_n_splits"):
        folds = _folds_from_splits(_split(cv, dataset), dataset)
    elif isinstance(cv, pd.DataFrame):
        raise UsageError(
            "cv cannot be a frame. Put the validation rows in the model's data, and pass a "
            "boolean per row that marks them."
        )
    elif hasattr(cv, "__next__") or (isinstance(cv, list | tuple) and _holds_pairs(cv)):
        folds = _folds_from_splits(cv, dataset)
    else:
        folds = folds_from_labels(_fold_labels(cv, dataset))
    if not folds or not all(len(train) for train, _ in folds):
        raise OptionError("cv must leave each fold rows to train on, and hold some rows out.")
    return folds


def _holds_pairs(items: list[Any] | tuple[Any, ...]) -> bool:
    return bool(items) and all(isinstance(item, list | tuple) and len(item) == 2 for item in items)


def _fold_labels(cv: Any, dataset: Dataset) -> Ints:
    """A fold per row; -1, as for False and for the label -1, where it is never held out."""
    codes, labels = dataset.source.labelled_codes(cv, "cv", dataset.design)
    if (codes < 0).any():
        raise OptionError(f"cv is missing on {np.count_nonzero(codes < 0)} of the model's rows.")
    trains_only = [label is False or label == -1 for label in labels]
    return np.where(np.array(trains_only)[codes], -1, codes)


def _split(splitter: Any, dataset: Dataset) -> list[Any]:
    """Split the user's rows, dropped ones included, since that is what positions refer to."""
    design = dataset.design
    y = np.zeros(design.n_given)
    y[design.rows] = design.y[:, 0]
    try:
        return list(splitter.split(np.zeros((design.n_given, 1)), y))
    except ValueError as error:
        raise OptionError(
            f"The splitter given as cv failed: {error} For one that needs groups, pass "
            "list(splitter.split(data, groups=...)) or a fold label per row."
        ) from error


def _folds_from_splits(splits: Iterable[Any], dataset: Dataset) -> tuple[Fold, ...]:
    design = dataset.design
    position = np.full(design.n_given, -1)
    position[design.rows] = np.arange(design.n_rows)
    folds = []
    for split in splits:
        try:
            train, test = (position[np.asarray(part)] for part in split)
        except (IndexError, ValueError) as error:
            raise OptionError(
                f"cv must give (train, test) positions among the data's {design.n_given} rows."
            ) from error
        if (test >= 0).any():
            folds.append((train[train >= 0], test[test >= 0]))
    return tuple(folds)
