"""The gpopinf command."""
