"""A pool of credits, read from its file."""
