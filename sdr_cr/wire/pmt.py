"""GNU Radio's polymorphic types (PMT) as bytes. Every number in them is big-endian."""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_NESTING

_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _COMPLEX, _NIL, _PAIR = range(8)
_VECTOR, _DICT, _UNIFORM, _UINT64, _TUPLE, _INT64 = range(8, 14)

_NUMBERS = {_INT32: ">i", _INT64: ">q", _UINT64: ">Q", _DOUBLE: ">d"}
_ELEMENTS = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")  # by subtype
_MAX_SYMBOL_BYTES = 1024  # GNU Radio reads no more
_MAX_VALUES = 1 << 16  # in one PMT, so that garbage costs little


def serialize(value: Any) -> bytes:
    """Return the PMT of a None, bool, int, float, complex, str, dict, tuple, list or array.

    A list is a PMT vector. An array is a c64vector if complex, else an f64vector: those two have
    the same bytes in every GNU Radio release.
    """
    if isinstance(value, np.generic):
        value = value.item()
    match value:
        case None:
            return bytes([_NIL])
        case bool():
            return bytes([_TRUE if value else _FALSE])
        case int() if -(2**31) <= value < 2**31:
            return struct.pack(">Bi", _INT32, value)
        case int() if -(2**63) <= value < 2**63:
            return struct.pack(">Bq", _INT64, value)
        case int() if 0 <= value < 2**64:
            return struct.pack(">BQ", _UINT64, value)
        case float():
            return struct.pack(">Bd", _DOUBLE, value)
        case complex():
            return struct.pack(">Bdd", _COMPLEX, value.real, value.imag)
        case str() if len(text := value.encode()) <= _MAX_SYMBOL_BYTES:
            return struct.pack(">BH", _SYMBOL, len(text)) + text
        case Mapping():
            cell = bytes([_DICT, _PAIR])
            cells = [cell + serialize(key) + serialize(item) for key, item in value.items()]
            return b"".join(reversed(cells)) + bytes([_NIL])  # the last key added comes first
        case tuple() | list():
            kind = _TUPLE if isinstance(value, tuple) else _VECTOR
            return struct.pack(">BI", kind, len(value)) + b"".join(map(serialize, value))
        case np.ndarray() if value.dtype.kind in "cfiu":
            element = "c16" if value.dtype.kind == "c" else "f8"
            head = struct.pack(">BBIBx", _UNIFORM, _ELEMENTS.index(element), value.size, 1)
            return head + value.astype(">" + element).tobytes()
    raise InputError(
        f"{repr(value)[:60]} has no PMT form. Use a number of up to 64 bits, a string of up to "
        f"{_MAX_SYMBOL_BYTES} bytes, a dict, a tuple, a list or an array."
    )


def parse(data: bytes, offset: int = 0) -> tuple[Any, int]:
    """Return the PMT at `offset` as a Python value, and the offset just after it.

    Nil, which is also the empty dict, is `None`; a pair is a tuple. Raises `InputError`.
    """
    reader = _Reader(data, offset)
    return reader.value(0), reader.offset


def _malformed(reason: str) -> InputError:
    return InputError(f"A PMT is malformed: {reason}. Check that GNU Radio sent it.")


class _Reader:
    def __init__(self, data: bytes, offset: int) -> None:
        self._data, self.offset = data, offset
        self._values = 0

    def value(self, depth: int) -> Any:
        self._values += 1
        if depth > MAX_NESTING or self._values > _MAX_VALUES:
            raise _malformed("it is too deep or too long")
        kind = self._take(1)[0]
        if kind in _NUMBERS:
            return self._number(_NUMBERS[kind])
        if kind in (_TRUE, _FALSE, _NIL):
            return None if kind == _NIL else kind == _TRUE
        if kind == _SYMBOL:
            return self._take(self._number(">H")).decode(errors="replace")
        if kind == _COMPLEX:
            return complex(self._number(">d"), self._number(">d"))
        if kind in (_VECTOR, _TUPLE):
            items = [self.value(depth + 1) for _ in range(self._number(">I"))]
            return items if kind == _VECTOR else tuple(items)
        if kind in (_PAIR, _DICT):
            return self._cells(kind, depth)
        if kind == _UNIFORM:
            return self._uniform()
        raise _malformed(f"0x{kind:02x} is no type")

    def _cells(self, kind: int, depth: int) -> Any:
        """Read a chain of cells in a loop, since a long dict is a long chain."""
        heads = [self.value(depth + 1)]
        while self._data[self.offset : self.offset + 1] == bytes([kind]):
            self.offset += 1
            heads.append(self.value(depth + 1))
        tail = self.value(depth + 1)
        # GNU Radio before 3.8.3 made its dicts of plain pairs.
        keys = (str, int) if kind == _DICT else str
        if tail is None and all(
            isinstance(head, tuple) and len(head) == 2 and isinstance(head[0], keys)
            for head in heads
        ):
            return dict(reversed(heads))
        for head in reversed(heads):
            tail = (head, tail)
        return tail

    def _uniform(self) -> Any:
        subtype, count = self._take(1)[0], self._number(">I")
        self._take(self._take(1)[0])  # padding
        if subtype >= len(_ELEMENTS):
            raise _malformed(f"0x{subtype:02x} is no vector type")
        stored = np.dtype(">" + _ELEMENTS[subtype])
        return np.frombuffer(self._take(count * stored.itemsize), stored).astype(_ELEMENTS[subtype])

    def _number(self, layout: str) -> Any:
        return struct.unpack(layout, self._take(struct.calcsize(layout)))[0]

    def _take(self, count: int) -> bytes:
        start, self.offset = self.offset, self.offset + count
        if self.offset > len(self._data):
            raise _malformed("it is cut short")
        return self._data[start : self.offset]
