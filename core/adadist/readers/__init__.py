"""Users' vectors, from memory or from files, as a `Dataset` that a build reads in blocks.

Each format (`_formats` picks one) presents its file as a `Table` of columns. `_layout` decides, once for
all formats, which columns are the vector and the id, and `_tabular` turns batches into checked blocks.
"""

from adadist.common.dataset import Block, Dataset
from adadist.readers._files import FileDataset, read
from adadist.readers._memory import as_dataset
from adadist.readers._table import InputWarning

__all__ = ["Block", "Dataset", "FileDataset", "InputWarning", "as_dataset", "read"]
