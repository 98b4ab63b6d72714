from pqreg._kernels.simplex_tableau import Tableau

class Pivoter:
    def __init__(self, tableau: Tableau) -> None: ...
