"""The package's own NetCDF files, the objects packed in them, and atomic writes."""
