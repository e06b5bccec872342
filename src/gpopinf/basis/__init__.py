"""From snapshots to a few coordinates: lifting, cleaning, scaling, POD and the choice of rank. Start at `reduce.py`.

Throughout, there are m snapshots of n points. An argument `owner`, (m,), holds the index of each snapshot's trajectory.
"""
