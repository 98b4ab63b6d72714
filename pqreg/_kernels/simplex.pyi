import numpy as np
from numpy.typing import NDArray

from pqreg._kernels.simplex_vertex import Vertex
from pqreg.core.arrays import Floats

class Simplex(Vertex):
    def restart(self, coef: Floats, band: int, rows: NDArray[np.intc] | None = None) -> None: ...
    def set_aside(self) -> None: ...
    def solve(
        self, penalty: Floats, most_pivots: int
    ) -> tuple[Floats, float, float, bool, int]: ...

def solve_each(
    kernels: list[Simplex], penalties: Floats, pivots_per_variable: int
) -> tuple[Floats, Floats, float, bool]: ...
