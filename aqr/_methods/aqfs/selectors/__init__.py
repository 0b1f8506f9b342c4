"""The ways to choose a model, a file or folder each. `registry` lists them."""
