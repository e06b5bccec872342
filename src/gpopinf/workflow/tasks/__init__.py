"""The functions that the rules run.

A task's fingerprint leaves out the other public functions of its file, so a helper must be private.
See `workflow.fingerprints`.
"""
