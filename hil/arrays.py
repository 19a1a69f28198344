"""Short names for the array types that cross module boundaries."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Indices = NDArray[np.intp]
Bools = NDArray[np.bool_]


class _StoredAsLists:
    """Tells pydantic to read and write an array as nested lists."""

    def __get_pydantic_core_schema__(self, source: object, handler: object) -> Any:
        from pydantic_core import core_schema

        return core_schema.no_info_plain_validator_function(
            lambda lists: np.array(lists, dtype=float),
            serialization=core_schema.plain_serializer_function_ser_schema(np.ndarray.tolist),
        )


Stored = Annotated[Floats, _StoredAsLists()]
"""An array in a dataclass that is written to journals and gain files."""


def quick_index(places: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """The same places as a slice if they are one, which numpy takes several times faster."""
    first = int(places[0]) if len(places) else 0
    is_run = (places == np.arange(first, first + len(places))).all()
    return slice(first, first + len(places)) if is_run else places
