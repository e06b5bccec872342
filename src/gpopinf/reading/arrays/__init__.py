"""Arrays, Datasets and meshes, as pieces in time."""
