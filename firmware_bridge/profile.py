"""Profiles: TOML descriptions of converters that do not run the firmware module."""

import codecs
import struct
import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from firmware_bridge.errors import SetupError

VERSION = 1
_MAX_BYTES = 100_000

# struct's code, the least value and the greatest
_TYPES = {
    "int16": ("h", -(2**15), 2**15 - 1),
    "uint16": ("H", 0, 2**16 - 1),
    "int32": ("i", -(2**31), 2**31 - 1),
    "uint32": ("I", 0, 2**32 - 1),
    "float32": ("f", -3e38, 3e38),
}
_MEGA = {"W": 1e-6, "kW": 1e-3, "MW": 1.0, "var": 1e-6, "kvar": 1e-3, "Mvar": 1.0}

Address = Annotated[int, Field(ge=0, le=0xFFFF)]
Type = Literal["int16", "uint16", "int32", "uint32", "float32"]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Register(_Table):
    address: Address
    type: Type = "uint16"

    @property
    def count(self) -> int:
        return 1 if self.type.endswith("16") else 2

    def nearest(self, value: float) -> float:
        """The closest value that fits, so that too much never wraps round to the other sign."""
        _, least, most = _TYPES[self.type]
        value = min(max(value, least), most)
        return value if self.type == "float32" else round(value)

    def pack(self, value: float) -> bytes:
        """High word first."""
        return struct.pack(">" + _TYPES[self.type][0], self.nearest(value))

    def unpack(self, data: bytes) -> float:
        return struct.unpack(">" + _TYPES[self.type][0], data)[0]


class Constant(Register):
    value: float

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.nearest(self.value) != self.value:
            raise ValueError(f"the value {self.value:g} does not fit {self.type}")
        return self


class Setup(Constant):
    optional: bool = False  # the device may refuse it, or not keep it


class Label(_Table):
    address: Address
    count: Annotated[int, Field(ge=1, le=64)]


class Quantity(Register):
    """power into the grid = sign × register × scale × 10^exponent, in `unit`."""

    type: Type
    unit: Literal["W", "kW", "MW", "var", "kvar", "Mvar", "pu"]
    scale: Annotated[float, Field(ge=1e-12, le=1e12)] = 1.0
    sign: Literal[1, -1] = 1
    exponent_address: Address | None = None

    @model_validator(mode="after")
    def _is_signed(self) -> Self:
        if self.type.startswith("u"):
            raise ValueError(f"damping power flows both ways, so the type cannot be {self.type}")
        return self

    def step_pu(self, base_mva: float, exponent: int) -> float:
        unit_pu = 1.0 if self.unit == "pu" else _MEGA[self.unit] / base_mva
        return self.sign * self.scale * 10.0**exponent * unit_pu


class Measurement(Quantity):
    table: Literal["holding", "input"] = "holding"


class KeepAlive(Register):
    period_s: Annotated[float, Field(gt=0)]
    value: float | None = None  # None: a count that rises with each write


class Profile(_Table):
    version: Literal[1]
    word_order: Literal["big", "little"]  # no default: a wrong guess is off by 65536 times
    first_address: Literal[0, 1] = 0
    single_writes: bool = False
    sunspec_model: Annotated[int, Field(ge=1, lt=0xFFFF)] | None = None
    rating_mw: Annotated[float, Field(gt=0)] | None = None
    withdraws_s: Annotated[float, Field(gt=0, le=600)] = 3.0
    watch_setpoint: bool = True
    watch_power: bool = True
    serial_number: Label | None = None
    power: Quantity
    reactive: Quantity | None = None
    measured_power: Measurement | None = None
    keep_alive: KeepAlive | None = None
    expect: list[Constant] = []
    setup: list[Setup] = []
    commit: list[Constant] = []
    release: list[Constant] = []

    @property
    def setpoints(self) -> list[Quantity]:
        return [self.power, self.reactive] if self.reactive else [self.power]

    def spans(self) -> list[tuple[str, int, int]]:
        """The key, address and count of every register named."""
        spans = []
        for name, entry in self:
            for register in entry if isinstance(entry, list) else [entry]:
                if isinstance(register, Register | Label):
                    spans.append((f"{name}.address", register.address, register.count))
                if isinstance(register, Quantity) and register.exponent_address is not None:
                    spans.append((f"{name}.exponent_address", register.exponent_address, 1))
        return spans

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, address, count in self.spans():
            if not 0 <= address - self.first_address <= 0x10000 - count:
                raise ValueError(f"{key}: {address} is outside the registers")
        if self.single_writes and any(setpoint.count > 1 for setpoint in self.setpoints):
            raise ValueError("single_writes: a setpoint of two registers would be torn; use int16")
        written = [*self.setpoints, *filter(None, [self.keep_alive]), *self.setup]
        words = [register.address + word for register in written for word in range(register.count)]
        if shared := [word for word in words if words.count(word) > 1]:
            raise ValueError(f"address {shared[0]} is written for two purposes")
        return self


def load_profile(name: str, folder: Path = Path()) -> Profile:
    """`name` is a file, or the name of a shipped profile."""
    shipped = {
        entry.name.removesuffix(".toml"): entry
        for entry in (files("firmware_bridge") / "profiles").iterdir()
    }
    source = shipped.get(name, folder / name)
    if not source.is_file():
        raise SetupError(f"there is no profile {source}; those shipped are {', '.join(shipped)}")
    with source.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    try:
        return _parse(data)
    except ValidationError as error:
        raise SetupError(f"{name}: {_complaints(error)}") from None
    except (ValueError, RecursionError) as error:
        raise SetupError(f"{name}: {error}") from None


def _parse(data: bytes) -> Profile:
    if len(data) > _MAX_BYTES:
        raise ValueError(f"a profile holds at most {_MAX_BYTES} bytes")
    # Keys and values are ASCII, so a legacy encoding can show only in comments.
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    table = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    version = table.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(f"version: {version} is newer than this program, which reads {VERSION}")
    return Profile.model_validate(table)


def _complaints(error: ValidationError) -> str:
    plain = {"missing": "this key is needed", "extra_forbidden": "there is no such key"}
    complaints = []
    for problem in error.errors():
        key = "".join(f"[{at + 1}]" if isinstance(at, int) else f".{at}" for at in problem["loc"])
        message = plain.get(problem["type"], problem["msg"].removeprefix("Value error, "))
        complaints.append(f"{key[1:]}: {message}" if key else message)
    return "; ".join(complaints)
