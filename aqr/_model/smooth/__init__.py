"""Smooth terms: their sizes are chosen from the data, and their bands and tests allow for that."""
