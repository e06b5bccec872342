"""The equations file, its symbolic derivatives, and the solution of each experiment."""
