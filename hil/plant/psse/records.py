"""PSS/E's free-format records: fields apart by commas or blanks, and a slash that ends them."""

import math
import re
from dataclasses import dataclass

from hil.errors import InputError

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[,/]|[^\s,/'"]+""")
_LARGEST = 1e30


@dataclass(frozen=True)
class Record:
    place: str
    fields: list[str]

    def text(self, index: int, default: str = "") -> str:
        return (self.fields[index] if index < len(self.fields) else "") or default

    def number(self, index: int, default: float | None = None) -> float:
        text = self.text(index)
        if not text and default is not None:
            return default
        try:
            value = float(text.upper().replace("D", "E"))  # Fortran writes 1.0D-2
        except ValueError:
            value = math.nan
        if not abs(value) < _LARGEST:
            raise self.error(f"field {index + 1} should be a number, but is {text[:40]!r}")
        return value

    def positive(self, index: int, default: float | None = None) -> float:
        value = self.number(index, default)
        if value <= 0:
            raise self.error(f"field {index + 1} should be positive, but is {value:g}")
        return value

    def code(self, index: int, highest: int) -> int:
        """A choice among 1 (the default) to `highest`."""
        value = self.number(index, 1)
        if value not in range(1, highest + 1):
            raise self.error(f"field {index + 1} should be 1 to {highest}, but is {value:g}")
        return int(value)

    def pair(self, index: int) -> complex:
        """Two fields, such as R and X, that are zero if left out."""
        return complex(self.number(index, 0), self.number(index + 1, 0))

    def bus(self, index: int, default: int | None = None) -> int:
        """A minus sign on a bus number marks the metered end."""
        return abs(int(self.number(index, default)))

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")


def split_fields(line: str) -> tuple[list[str], bool]:
    """The line's fields, with "" for one left out between commas, and whether a slash came."""
    fields: list[str] = []
    after_comma = False
    for token in _TOKEN.findall(line):
        if token == "/":
            return fields, True
        if token != ",":
            fields.append(token.strip("'\"").strip())
        elif after_comma:
            fields.append("")
        after_comma = token == ","
    return fields, False
