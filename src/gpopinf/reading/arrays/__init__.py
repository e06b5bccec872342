"""Converting arrays, Datasets and meshes to pieces (see `pieces`), and joining the pieces of a run in time."""
