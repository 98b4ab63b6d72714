"""Quantile regression with fixed effects that are absorbed: fitted, but never held as columns."""
