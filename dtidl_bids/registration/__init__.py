"""Registering a scan to the template."""
