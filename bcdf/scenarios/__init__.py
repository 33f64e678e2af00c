"""Scenario stores and the table reader. The only package that imports Zarr."""
