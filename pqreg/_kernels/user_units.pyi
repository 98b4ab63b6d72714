from pqreg.core.arrays import Bools, Floats, Ints

class UserUnits:
    def __init__(
        self,
        factor: Floats,
        x_center: Floats,
        y_center: Floats,
        unpenalized: Bools,
        intercept: int,
        constant: float,
    ) -> None: ...
    def read(self, coef: Floats, free: Bools) -> tuple[Ints, Ints, Floats]: ...
