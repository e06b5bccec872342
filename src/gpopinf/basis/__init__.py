"""From snapshots to a few coordinates: lifting, scaling, POD and the choice of rank."""
