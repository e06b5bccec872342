"""What comes beside the data: starts, weights, modes, parameters and later measurements."""
