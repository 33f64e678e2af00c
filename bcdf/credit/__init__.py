"""A pool of credit default swaps and the scenarios of its defaults."""
