"""Quantile regression with smooth terms: their strengths, and the exact fit at those."""
