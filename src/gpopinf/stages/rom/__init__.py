"""The stages of a reduced model."""
