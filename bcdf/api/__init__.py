"""Solving a config from Python, in a script or a notebook: `bcdf.run` and `bcdf.open_run`."""
