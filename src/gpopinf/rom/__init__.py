"""Reduced models of snapshots."""
