from pqreg.core.arrays import Floats, Ints

class GroupDescent:
    Z: Floats
    @property
    def theta(self) -> Floats: ...
    @property
    def parts(self) -> Floats: ...
    def __init__(
        self,
        Z: Floats,
        y: Floats,
        row_weights: Floats,
        mean_squares: Floats,
        starts: Ints,
        weights: Floats,
        taus: Floats,
        nus: Floats,
        knee: float,
        a: float,
        lla: bool,
    ) -> None: ...
    def set_strengths(self, lam: Floats) -> None: ...
    def solve(self, tolerance: float, max_sweeps: int) -> tuple[int, float]: ...
    def offer(self, theta: Floats) -> bool: ...
    def restart(self, theta: Floats) -> None: ...
    def report(self) -> tuple[float, float, Floats]: ...
