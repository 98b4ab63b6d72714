"""The search over ties and zeros that tunes `riaq` by default.

Each group has its own intercept, and a term's columns are shared, split or dropped together.
"""
