"""Tollmesh's benchmarks. A row is a function from a `Lab` to figures, listed in `__main__.ROWS`."""
