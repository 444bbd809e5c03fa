"""One reader for each format, which presents its input as a `Table`. `registry` picks the reader."""
