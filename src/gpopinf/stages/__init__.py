"""The pipeline. Each stage maps Datasets and its own settings to a Dataset."""
