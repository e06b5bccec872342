"""Right-hand sides, polynomial or parsed, and their integration."""
