"""Users' vectors, from memory or from files, as a `Dataset` that a build reads in blocks.

Each layer imports only those below it:

    queries         query vectors, with their columns matched by name
    files, memory   the entry points, `read` and `as_dataset`
    side_file       metadata from a file of its own
    formats/        presents each format as a `Table` of columns
    schema/         decides, once for all formats, which columns are the vector and the id
    table/          `Table` itself, and the conversion of its cells
"""

from adadist.common.dataset import Block, Dataset
from adadist.common.errors import InputWarning
from adadist.readers.files import FileDataset, read
from adadist.readers.memory import as_dataset

__all__ = ["Block", "Dataset", "FileDataset", "InputWarning", "as_dataset", "read"]
