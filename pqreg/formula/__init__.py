"""Formulas. This is the only package that imports patsy."""
