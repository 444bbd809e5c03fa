"""Which columns of a `Table` are the vector, the id and the metadata, and the dataset that results."""
