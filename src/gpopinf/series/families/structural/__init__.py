"""A level, a slope and seasons that wander: the structural time series model of Harvey (1989)."""
