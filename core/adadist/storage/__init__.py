"""The index format: docs/index-format.md describes it. Internal."""
