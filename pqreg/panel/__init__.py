"""Fixed effects that are absorbed: fitted, but never held as columns."""
