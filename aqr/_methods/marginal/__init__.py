"""Marginal screening: QSIS and QaSIS."""
