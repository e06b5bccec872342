"""The paper's systems, figures and tables."""
