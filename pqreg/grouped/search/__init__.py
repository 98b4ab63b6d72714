"""The search over ties and zeros that tunes `riaq` by default."""
