import numpy as np
from numpy.typing import NDArray

from pqreg.core.arrays import Floats

class Barrier:
    mu: float
    undecided: int
    curvature: Floats
    pull: Floats
    def __init__(self, residuals: Floats, weights: Floats, tau: Floats, start: float) -> None: ...
    def predict(self, change: Floats) -> None: ...
    def correct(self, change: Floats, equal_steps: bool = False) -> float: ...
    def guess(self) -> tuple[NDArray[np.int8], Floats, Floats]: ...
