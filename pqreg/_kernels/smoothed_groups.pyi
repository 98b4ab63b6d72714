from pqreg.core.arrays import Floats, Ints

def group_sums(X: Floats, group: Ints, values: Floats, n_groups: int) -> Floats: ...

class SmoothedLoss:
    def __init__(
        self,
        X: Floats,
        y: Floats,
        w: Floats,
        group: Ints,
        labels: Ints,
        tau: float,
        h: float | Floats,
    ) -> None: ...
    def minimize(
        self, params: Floats, inverse: Floats, tolerance: float, most_iterations: int
    ) -> tuple[float, Floats, int, bool]: ...

class ProfiledLoss(SmoothedLoss):
    def __init__(
        self,
        X: Floats,
        y: Floats,
        w: Floats,
        group: Ints,
        labels: Ints,
        tau: float,
        h: Floats,
        intercepts: Floats,
    ) -> None: ...
