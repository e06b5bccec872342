"""The package's own NetCDF files, the objects packed in them, and writes that lose nothing."""
