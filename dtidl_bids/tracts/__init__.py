"""Tractometry: tracking, recognising tracts, and their profiles."""
