"""Devices, tiling, sampling, filters, splines and the optimiser."""
