"""Sparse group quantile regression.

`path` makes the penalty weights at each strength. `convex` solves for one set of weights, by the
dual ADMM on a working set of groups, and hands over to `finish` for the last digits.
"""
