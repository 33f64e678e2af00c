"""The step-up CDO of problem (46): a model on the general solver."""
