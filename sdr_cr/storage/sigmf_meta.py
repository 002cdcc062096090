"""A ``.sigmf-meta`` file that grows in place, and is valid JSON after every write.

Captures are written into blank space that is kept for them, and annotations over the closing
brackets. So the cost of an entry does not grow with the recording, and a kill leaves it readable.
"""

import contextlib
import logging
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from sdr_cr.limits import MAX_METADATA_BYTES
from sdr_cr.outputs import Claim

_MIDDLE = b'],\n"annotations": ['
_END = b"\n]}\n"
_to_json = msgspec.json.Encoder().encode


class GrowingMeta:
    """Making one claims the file. What it held stays until `begin` has run."""

    def __init__(self, path: Path) -> None:
        self._path, self._claim = path, Claim(path)
        self._captures_end, self._room = 0, 256
        self._annotated = self._full = False

    @property
    def _descriptor(self) -> int:
        return self._claim.descriptor

    @contextlib.contextmanager
    def begin(self, header: dict[str, Any], capture: dict[str, Any]) -> Iterator[None]:
        """Write the start. It replaces an earlier file only if the body of the `with` succeeds."""
        head = b'{"global": ' + _to_json(header) + b',\n"captures": [\n' + _to_json(capture)
        self._captures_end = len(head)
        with open(self._claim.stage(), "wb", closefd=False) as file:
            file.write(head + b" " * self._room + _MIDDLE + _END)
        yield
        self._claim.commit()

    def add_capture(self, capture: dict[str, Any]) -> None:
        entry = b",\n" + _to_json(capture)
        if len(entry) > self._room:
            self._make_room(len(entry) + self._captures_end)
        os.pwrite(self._descriptor, entry, self._captures_end)
        self._captures_end += len(entry)
        self._room -= len(entry)

    def add_annotations(self, annotations: list[dict[str, Any]]) -> None:
        size = os.fstat(self._descriptor).st_size
        if not annotations or self._full:
            return
        if size > 0.8 * MAX_METADATA_BYTES:
            self._full = True
            logging.getLogger(__name__).warning(
                "%s is near the largest size that can be read back, so later frames are recorded "
                "without annotations. Use --jsonl for the decisions of a long run.", self._path,
            )  # fmt: skip
            return
        entries = b"," * self._annotated + b"\n" + b",\n".join(map(_to_json, annotations)) + _END
        # Blanks first: if the disk is full it shows here, while the file is still valid.
        blanks = b" " * (len(entries) - len(_END))
        while blanks:
            blanks = blanks[
                os.pwrite(self._descriptor, blanks, os.fstat(self._descriptor).st_size) :
            ]
        os.pwrite(self._descriptor, entries, size - len(_END))
        self._annotated = True

    def _make_room(self, extra: int) -> None:
        with (
            open(self._descriptor, "rb", closefd=False) as old,
            open(self._claim.stage(), "wb", closefd=False) as new,
        ):
            old.seek(0)
            new.write(old.read(self._captures_end) + b" " * extra)
            shutil.copyfileobj(old, new)
        self._claim.commit()
        self._room += extra

    def close(self) -> None:
        self._claim.close(leave_empty=False)
