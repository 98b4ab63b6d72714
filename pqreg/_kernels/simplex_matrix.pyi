import numpy as np
from numpy.typing import NDArray

from pqreg.core.arrays import Floats, Ints

class Matrix:
    n: int
    p: int

class DenseMatrix(Matrix):
    def __init__(self, X: Floats, unit: Floats) -> None: ...

class SparseMatrix(Matrix):
    def __init__(
        self, data: Floats, indices: NDArray[np.int32], starts: Ints, unit: Floats
    ) -> None: ...
