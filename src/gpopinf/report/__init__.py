"""What a model, a forecast or a data file holds: as plain values, as sentences, and as HTML."""
