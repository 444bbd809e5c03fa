"""Turns a dataset into an index, in memory or in a folder. Internal."""
