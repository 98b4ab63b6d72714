"""Fits with smooth terms."""
