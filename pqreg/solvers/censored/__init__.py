"""Quantile regression of a censored response; see `pqreg.core.censoring`."""
