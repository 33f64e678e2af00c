"""Map-reduce over chunks of scenarios. The only package that imports Dask."""
