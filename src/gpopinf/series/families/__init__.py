"""The kinds of reduced model that are tried. Each is one file, and one row in `table.py`."""
