"""Sizes past which a request is refused, before anything is allocated."""

RANK = 200
DRAWS = 100_000
POINTS = 200_000
TIMES = 1_000_000
SEASONAL_KNOTS = 20_000_000  # at which the sines and cosines of a period are tabulated
FEATURES = 5_000  # columns of the operator matrix
REFINED_UNKNOWNS = 12_000  # the refined posterior is dense in them
ARRAY_VALUES = 1_000_000_000  # in any one array that is held in memory
EXACT_POD = 1_500  # snapshots; more are not refused, but their POD is randomised
DRAWN_VALUES = 250_000_000  # draws x times x states
FORECAST_VALUES = 20_000_000_000  # times x points
EXPRESSION_DEPTH = 50
EXPRESSION_LENGTH = 10_000
SWEEP_CELLS = 200_000
PARAMETERS = 12  # that vary among the runs of a reduced model
SUGGESTIONS = 200
MIN_TIMES = 4
FURTHEST = 1e4  # training spans ahead; a later time is surely in another unit
