"""Solvers for the objective of `riaq`, which fuses coefficients across groups."""
