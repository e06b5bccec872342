"""The kinds of parametric model that are tried. Each has a row in `catalogue.py`."""
