"""The machine's side of a fit: workers, progress and memory limits."""
