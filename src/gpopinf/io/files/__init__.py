"""Files as such: text, NetCDF, YAML, and writes that lose nothing."""
