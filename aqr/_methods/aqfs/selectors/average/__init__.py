"""The selector that averages over models."""
