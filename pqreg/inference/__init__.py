"""Covariance, tests and resampling for the refit."""
