"""The flags of `replay` and `run`."""

from dataclasses import dataclass, field
from pathlib import Path

from sdr_cr.user_code import UserCode


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    live: bool = False  # the source keeps its own time
    realtime: bool = False  # it does not, and is to be held to its sample rate
    frames: int | None = None
    jsonl: str | None = None
    publish: str | None = None
    wait_for_subscriber: bool = False
    beam_out: str | None = None
    data_out: str | None = None
    record: str | None = None
    ledger: Path | None = None
    control: str | None = None
    pmt: str | None = None
    keys: Path | None = None
    insecure: bool = False
    overwrite: bool = False
    config: Path | None = None
    given_keys: set[str] | None = None  # that the user set, if the link budget is to be checked
    code: UserCode = field(default_factory=UserCode)

    @property
    def paced(self) -> bool:
        return self.live or self.realtime

    @property
    def beam_endpoint(self) -> str | None:
        return self.beam_out[4:] if self.beam_out and self.beam_out.startswith("zmq:") else None

    @property
    def beam_file(self) -> str | None:
        return self.beam_out if self.beam_endpoint is None else None

    @property
    def data_endpoint(self) -> str | None:
        return self.data_out[4:] if self.data_out and self.data_out.startswith("zmq:") else None

    @property
    def data_file(self) -> str | None:
        return self.data_out if self.data_endpoint is None else None
