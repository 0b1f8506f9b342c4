"""Predictions for new rows: their calibration on held-out rows, and their ranges."""
