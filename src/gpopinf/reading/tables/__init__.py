"""Tables of any format, as pieces in time."""
