"""Figures, from plain frames and arrays."""
