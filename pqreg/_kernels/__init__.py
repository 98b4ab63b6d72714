"""Compiled algorithms. They run without the GIL and never warn."""
