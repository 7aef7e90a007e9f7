"""The base of immutable objects that compare, hash, print and pickle by their fields."""

from dataclasses import fields
from typing import Any, ClassVar

import numpy as np


class Frozen:
    """For use under ``@dataclass(frozen=True, eq=False, repr=False)``."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def _store(self, **values: Any) -> None:
        """Replace fields by their checked form, while the object is being built."""
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                value = value.copy()
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._store(**state)

    def _key(self) -> tuple[Any, ...]:
        return tuple(
            (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
            for value in self.__getstate__().values()
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Frozen)
            and type(other) is type(self)
            and (self is other or self._key() == other._key())
        )

    def __hash__(self) -> int:
        return hash((type(self), self._key()))

    def __repr__(self) -> str:
        # A field is private where a method, such as `mean`, has its name.
        shown = (f"{name.lstrip('_')}={brief(v)}" for name, v in self.__getstate__().items())
        return f"{type(self).__name__}({', '.join(shown)})"


def brief(value: Any) -> str:
    """A repr that shortens long sequences."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return repr(value.item())
    if hasattr(value, "__cuda_array_interface__") and value.ndim:  # its repr would copy all of it
        return f"<array of shape {value.shape}>"
    if not isinstance(value, np.ndarray | list | tuple):
        return repr(value)
    if getattr(value, "ndim", 1) > 1 and np.size(value) > 24:
        return f"<array of shape {np.shape(value)}>"
    if len(value) <= 8:
        return f"[{', '.join(map(brief, value))}]"
    return f"[{', '.join(map(brief, value[:3]))}, ... {len(value)} in all]"
