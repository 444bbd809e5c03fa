"""The paper's engine: sketches drawn afresh for each query."""
