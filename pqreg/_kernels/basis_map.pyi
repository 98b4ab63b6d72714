from pqreg.core.arrays import Bools, Floats, Ints

class BasisMap:
    def __init__(
        self,
        values: Floats,
        sources: Ints,
        ends: Ints,
        overlap: Floats,
        starts: Ints,
        free: Ints,
        usable: Bools,
    ) -> None: ...
    def expand(self, theta: Floats) -> tuple[Floats, Bools]: ...
