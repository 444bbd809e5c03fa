"""Users' vectors, from memory or from files, as a `Dataset` that a build reads in blocks.

Each layer imports only those below it:

    files, memory   the entry points, `read` and `as_dataset`
    side_file       metadata from a file of its own
    formats/        presents each format as a `Table` of columns
    schema/         decides, once for all formats, which columns are the vector and the id
    table/          `Table` itself, and the conversion of its cells
"""

from adadist.common.dataset import Block, Dataset
from adadist.readers.files import FileDataset, read
from adadist.readers.memory import as_dataset
from adadist.readers.table.base import InputWarning

__all__ = ["Block", "Dataset", "FileDataset", "InputWarning", "as_dataset", "read"]
