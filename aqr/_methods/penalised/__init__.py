"""The SCAD and lasso penalties."""
