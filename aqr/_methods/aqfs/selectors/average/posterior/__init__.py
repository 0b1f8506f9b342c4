"""The averaged model itself, on arrays: its search, its findings and its predictions."""
