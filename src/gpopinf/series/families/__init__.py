"""The kinds of reduced model that are tried. Each has a row in `catalogue.py`, which names its `enter` function."""
