"""The weights and the bands of a study's members, from the runs that were left out."""
