"""What is stored in a model or a forecast."""
