"""The release, which each fit records."""

__version__ = "0.3.0"
