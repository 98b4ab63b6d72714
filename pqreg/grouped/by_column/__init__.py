"""The search on the paper's model, in which intercepts may be tied and each column is on its own.

It serves ``intercept="fused"`` and ``"common"``, whose meaning depends on the predictors' origins.
"""
