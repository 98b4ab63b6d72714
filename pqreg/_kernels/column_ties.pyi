from pqreg.core.arrays import Floats, Ints

def best_patterns(
    A: Floats, g: Floats, b: Floats, estimates: Floats, most: Ints, nat: float
) -> tuple[Ints, Floats]: ...
