"""A sample sheet and assay tables become one DataFrame. Start at `function`."""
