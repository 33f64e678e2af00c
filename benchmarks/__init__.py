"""Measure bcdf, and its peers on the same data. See docs/performance.md."""
