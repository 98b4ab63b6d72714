import numpy as np
from numpy.typing import NDArray

from pqreg._kernels.simplex_matrix import Matrix
from pqreg.core.arrays import Bools, Floats

class ActiveSet:
    def __init__(
        self,
        X: Matrix,
        rows: NDArray[np.intc],
        columns: NDArray[np.intc],
        strength: float,
        ridge: Floats,
        metric: Floats,
        up: Floats,
        down: Floats,
        value: Floats,
        dual: Floats,
        held: Bools,
        factor: Floats,
    ) -> None: ...
    def on_fit(self) -> tuple[NDArray[np.intc], Floats]: ...
    def solve(self, y: Floats, jittered: Floats, most_steps: int) -> bool: ...
