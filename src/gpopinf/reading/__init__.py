"""Users' files and arrays, of any format, as one Dataset of observations."""
