"""The user's data, from any source, as one Dataset of observations."""
