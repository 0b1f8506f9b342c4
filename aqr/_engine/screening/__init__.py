"""The candidates' scores, and their law under noise."""
