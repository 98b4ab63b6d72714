"""Penalized quantile and expectile regression."""
