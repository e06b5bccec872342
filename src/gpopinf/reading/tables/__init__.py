"""Reading a table of any format as a piece: a Dataset of variables along time."""
