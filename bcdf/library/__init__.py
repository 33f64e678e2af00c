"""The public functions that need the solver: bCDF and rCDF, and optimisation under risk limits."""
