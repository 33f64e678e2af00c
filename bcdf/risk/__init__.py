"""Outcomes, the passes that reduce them to aggregates, and the measures that need no optimiser."""
