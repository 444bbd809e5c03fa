"""The default engine: coordinates drawn afresh for each query."""
