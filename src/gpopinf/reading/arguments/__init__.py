"""Reading what accompanies the data: initial states, weights, modes, parameters and later measurements."""
