import numpy as np
from numpy.typing import NDArray

from pqreg._kernels.group_gap import GroupGap
from pqreg.core.arrays import Floats

class DualAdmm:
    def __init__(
        self,
        problem: GroupGap,
        inverse: NDArray[np.float32] | None,
        step: float,
        extrapolates: bool,
    ) -> None: ...
    def run(
        self, coef: Floats, duals: Floats, tolerance: float, max_iterations: int
    ) -> tuple[int, bool]: ...
