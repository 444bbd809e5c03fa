from adadist._errors import (
    AdadistError,
    InputError,
    MissingExtraError,
    ShardUnavailableError,
    StorageError,
    UnknownIdError,
)

__version__ = "0.1.0"
__all__ = ["AdadistError", "InputError", "MissingExtraError", "ShardUnavailableError", "StorageError", "UnknownIdError"]
