"""Reading back what steered a recorded run, which its frames' annotations hold."""

from collections.abc import Sequence
from pathlib import Path

import msgspec

from sdr_cr.errors import InputError
from sdr_cr.receiver.journal import Entry
from sdr_cr.sources.files.archives import Entry as Member
from sdr_cr.sources.files.archives import list_archive
from sdr_cr.sources.files.sigmf_files import (
    find_in_archive,
    find_sigmf,
    list_recordings,
)
from sdr_cr.storage.recorder import CHANGES_KEY


def recorded_entries(paths: Sequence[str]) -> list[Entry]:
    """Return the journal of the recording that is made up of these files."""
    try:
        lists = msgspec.convert(_annotation_values(paths), list[list[Entry]])
    except msgspec.ValidationError as error:
        raise InputError(
            f"The recorded changes in {paths[0]} are not valid: {error}. Pass --survey."
        ) from None
    return [entry for entries in lists for entry in entries]


def _annotation_values(paths: Sequence[str]) -> list[object]:
    path = Path(paths[0])
    meta = find_sigmf(path)
    if meta is None:
        file = Member(path).open()
        meta = find_in_archive(list_archive(file), file.name)
    _, document = next(list_recordings(meta))
    # Annotations can be huge, and most runs were not steered.
    if CHANGES_KEY.encode() not in bytes(document.sections.get("annotations", b"")):
        return []
    annotations = msgspec.convert(document.section("annotations"), list[dict[str, object]])
    return [each[CHANGES_KEY] for each in annotations if CHANGES_KEY in each]
