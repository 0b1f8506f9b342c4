"""A formula's text becomes a list of terms."""
