"""Tail sampling: weighted scenarios that are spent where a deal's limits break."""
