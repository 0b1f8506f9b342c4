"""Draws from the posterior over models, on arrays."""
