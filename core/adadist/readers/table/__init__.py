"""The `Table` that every format provides, and the conversion of cells to vectors, ids and metadata."""
