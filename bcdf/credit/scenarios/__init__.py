"""The scenarios of a pool's defaults."""
