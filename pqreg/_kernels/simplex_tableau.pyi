from pqreg._kernels.simplex_matrix import Matrix

class Tableau:
    def __init__(self, X: Matrix) -> None: ...
