from pqreg.core.arrays import Floats, Ints

class GroupGap:
    loss: float
    def __init__(
        self,
        X: Floats,
        y: Floats,
        weights: Floats,
        tau: float,
        members: Ints,
        starts: Ints,
        l1: Floats,
        l2: Floats,
        whitener: Floats,
        floor: float,
    ) -> None: ...
    def objective(self, coef: Floats) -> float: ...
    def bound(self, duals: Floats) -> float: ...
    @property
    def pressure(self) -> Floats: ...
