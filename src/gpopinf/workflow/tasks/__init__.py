"""What the rules run. Each depends on its own function's source alone; see `workflow.fingerprints`."""
