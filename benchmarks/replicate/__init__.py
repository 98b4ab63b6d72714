"""One module a study, each with a ``main(draws, jobs)``."""
