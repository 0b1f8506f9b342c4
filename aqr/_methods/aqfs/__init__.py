"""Forward screening, followed by a selector."""
