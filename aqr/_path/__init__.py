"""The paper's algorithm: forward screening and its criteria."""
