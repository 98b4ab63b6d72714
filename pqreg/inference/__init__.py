"""Covariance, tests and resampling for the oracle fit."""
