"""From a config's tables to scenarios."""
