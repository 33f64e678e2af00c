"""Problems that a config states in formulas over named columns."""
