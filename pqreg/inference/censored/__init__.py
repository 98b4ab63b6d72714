"""Standard errors for a censored response."""
