"""Newton steps on a smoothed tail, and an exact finish on a working set. They propose points and cuts."""
