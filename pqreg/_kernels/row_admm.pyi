from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pqreg.core.arrays import Floats, Ints

Singles: TypeAlias = NDArray[np.float32]

def padded(size: int) -> int: ...
def single_rows(Z: Floats, rows: Ints, unit: Floats) -> Singles: ...
def iterate(
    X: Singles,
    start: Singles,
    weights: Singles,
    stiffness: Singles,
    tau: Singles,
    duals: Singles,
    pull: Singles,
    factor: Singles,
    steps: int,
) -> tuple[Singles, Singles]: ...
