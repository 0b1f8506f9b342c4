"""Repeated train/test splits."""
