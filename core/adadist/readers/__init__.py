"""Users' vectors, from memory or from files, as a `Dataset` that a build reads in blocks."""

from adadist._dataset import Block, Dataset
from adadist.readers._memory import as_dataset

__all__ = ["Block", "Dataset", "as_dataset"]
