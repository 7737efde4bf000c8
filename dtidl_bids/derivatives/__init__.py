"""Naming, writing and reading back what the pipeline makes."""
