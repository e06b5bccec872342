"""What the whole package shares: errors, limits, threads, progress and the process's start."""
