"""The adaptive selector."""
