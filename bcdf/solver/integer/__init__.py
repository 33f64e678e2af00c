"""The search over discrete decisions: whole units, smallest positions and counts of variables."""
