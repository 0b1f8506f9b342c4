"""Additive quantile regression on given terms."""
