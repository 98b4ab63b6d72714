from pqreg.core.arrays import Floats, Ints

class FusionAdmm:
    def __init__(
        self,
        X: Floats,
        y: Floats,
        w: Floats,
        group: Ints,
        tau: float,
        sparsity: Floats,
        fusion: Floats,
        a: float,
        scad: bool,
        rho_rows: float,
        rho: Floats,
        factors: Floats,
        offsets: Ints,
    ) -> None: ...
    def solve(
        self, start: Floats, lam: float, gamma: float, tolerance: float, most_iterations: int
    ) -> tuple[Floats, Floats, Floats, int, bool]: ...
