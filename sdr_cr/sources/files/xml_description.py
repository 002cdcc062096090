"""An XML file that describes the samples in another."""

import math
from xml.etree.ElementTree import Element

from defusedxml import ElementTree

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_XML_BYTES
from sdr_cr.sources.files.archives import Entry

_PREFIXES = {"": 1.0, "G": 1e9, "M": 1e6, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6}


class Description:
    def __init__(self, entry: Entry) -> None:
        self.entry, self.name = entry, str(entry)
        file = entry.open()
        if file.size > MAX_XML_BYTES:
            raise InputError(
                f"{entry} is over the limit of {MAX_XML_BYTES >> 20} MiB for a "
                "description. Take its preview of the samples out."
            )
        try:
            self._root: Element = ElementTree.fromstring(file.read(0, file.size), forbid_dtd=True)
        except (SyntaxError, ValueError, LookupError) as error:  # the last, for an unknown encoding
            raise InputError(f"{entry} is not plain, valid XML: {error}. Mend it there.") from None
        self.root = self._root.tag.rpartition("}")[2]

    def paths(self, samples: Entry) -> list[str]:
        """Return the files on the disk that hold this description and its `samples`."""
        archive = self.entry.archive
        return [str(archive.path)] if archive else [self.name, str(samples)]

    def text(self, path: str) -> str:
        element = self._find(path)
        return "" if element is None else (element.text or "").strip()

    def number(self, path: str, unit: str = "") -> float | None:
        if (element := self._find(path)) is None:
            return None
        stated = element.get("unit", unit).strip() if unit else ""
        try:
            value = float(element.text or "") * _PREFIXES[stated.removesuffix(unit)]
        except (ValueError, KeyError):
            value = math.nan
        if not (0 <= value < math.inf and (unit or value.is_integer())):
            shown = f"{self.text(path)} {stated}".strip()[:40]
            raise InputError(
                f"{self.name}: {path.lstrip('./')} is {shown!r}. "
                f"Make it a {f'number of {unit}' if unit else 'whole number'}, from 0 up."
            )
        return value

    def _find(self, path: str) -> Element | None:
        folder, slash, tag = path.rpartition("/")
        return self._root.find(f"{folder}{slash}{{*}}{tag}")  # in any namespace
