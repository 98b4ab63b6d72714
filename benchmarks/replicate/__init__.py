"""One module a paper, each with a ``main(draws, jobs)``."""
