"""A refit on a Dask DataFrame. It holds no rows, so all that needs them was computed with it."""

from __future__ import annotations

from dataclasses import dataclass

from pqreg.core.design import Design
from pqreg.errors import DataError
from pqreg.results.state import FitState
from pqreg.results.summary_facts import Facts
from pqreg.selection.double import confounding_note


@dataclass(eq=False, repr=False)
class PartitionedFit(FitState):
    kind = "partitioned"

    n_passes: int = 0

    def design_for(self, purpose: str) -> Design:
        raise DataError(
            f"A fit on a Dask DataFrame holds no rows, so it lacks them for {purpose}. Give the "
            "frame to predict, or cov_type to fit."
        )

    def rows_section(self) -> Facts:
        return [*super().rows_section(), ("Passes", f"{self.n_passes} over a Dask DataFrame")]

    def estimate_notes(self) -> list[str]:
        record = self.record
        if record.selection != "split":
            return super().estimate_notes()
        return [
            f"The structure was selected on a random sample. The {record.n_selection_rows:,} rows "
            "set aside for it took no part in this exact refit, so it has the errors of a split.",
            *confounding_note(record.design, record.method),
        ]

    def describe_estimate(self) -> list[str]:
        passes = f"The data were a Dask DataFrame, read in {self.n_passes} passes."
        return [*super().describe_estimate(), passes]
