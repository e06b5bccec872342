"""The paper's three systems, and how they are sampled."""
