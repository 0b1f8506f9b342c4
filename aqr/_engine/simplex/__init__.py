"""The exact solver of quantile regression."""
