"""The kinds of estimate that have absorbed fixed effects. Their solvers are in `pqreg.solvers`."""
