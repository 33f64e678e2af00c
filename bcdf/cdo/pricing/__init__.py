"""Index tranches: their quotes, their semi-analytic prices, and the correlations that those imply."""
