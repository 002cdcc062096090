"""Readers of capture files and pipes. ``docs/formats.md`` lists what they take."""

from sdr_cr.sources.files.annotations import Annotation, read_annotations
from sdr_cr.sources.files.opening import open_capture

__all__ = ["Annotation", "open_capture", "read_annotations"]
