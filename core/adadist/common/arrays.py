"""The annotation for a NumPy array whose dtype the code around it settles."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
