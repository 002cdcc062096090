"""A GNU Radio ZeroMQ sink as a source."""

import dataclasses
import itertools
import logging
import time
from collections.abc import Iterator

import zmq

from sdr_cr.config.radio import SourceSettings
from sdr_cr.limits import MAX_STREAM_MESSAGE_BYTES
from sdr_cr.notices import Warnings
from sdr_cr.sources.base import Block, SourceInfo
from sdr_cr.sources.live.gnuradio_stream import StreamDecoder
from sdr_cr.sources.live.support import WAIT_S
from sdr_cr.wire.security import Socket, connect, full_endpoint

_log = logging.getLogger(__name__)


class GnuRadioSource:
    """Connects at the first read, so that no stale samples queue up before it."""

    def __init__(self, endpoint: str, settings: SourceSettings) -> None:
        self._endpoint, self._settings = full_endpoint(endpoint), settings
        self._decoder = decoder = StreamDecoder(settings)
        self._info = SourceInfo(
            name=f"zmq:{self._endpoint}",
            rate_hz=decoder.rate_hz,
            channels=decoder.channels,
            sample_type=decoder.nothing.dtype,
            frequency_hz=settings.frequency_hz,
            loss_visible=settings.tags is not False,  # until the first samples show otherwise
            radio={
                "driver": "zmq",
                "frequency_hz": settings.frequency_hz,
                "rate_hz": decoder.rate_hz,
            },
            versions={"libzmq": zmq.zmq_version()},
        )
        self._warnings = Warnings(_log)
        self._context: zmq.Context[Socket] = zmq.Context()
        self._socket: Socket | None = None
        self._blocks: Iterator[Block] = iter(())
        self._silent_s = 0.0

    @property
    def info(self) -> SourceInfo:
        return self._info

    def read(self, wanted_samples: int) -> Block:
        block = next(self._blocks, None)
        if block is None and (message := self._receive()) is not None:
            self._blocks = self._decoder.decode(message, time.monotonic())
            block = next(self._blocks, None)
            if (
                block is not None
                and (tagged := bool(self._decoder.tagged)) != self._info.loss_visible
            ):
                # The caller gets to see the change before the samples that it bears on.
                self._info = dataclasses.replace(self._info, loss_visible=tagged)
                self._blocks, block = itertools.chain([block], self._blocks), None
        return block or Block(self._decoder.nothing)

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _receive(self) -> bytes | None:
        socket = self._socket or self._connect()
        try:
            frame = socket.recv(copy=False)
        except zmq.Again:
            self._on_silence(socket)
            return None
        self._silent_s = 0.0
        if frame.more:  # the sink's filter key comes first, in a frame of its own
            rest = socket.recv_multipart()
            if len(rest) == 1:
                return rest[0]
            self._decoder.reject(f"it has {len(rest) + 1} parts. Check the endpoint")
            return None
        return frame.bytes

    def _connect(self) -> Socket:
        subscribes = self._settings.socket == "sub"
        self._socket = socket = self._context.socket(zmq.SUB if subscribes else zmq.PULL)
        socket.linger, socket.rcvtimeo = 0, round(WAIT_S * 1e3)
        socket.maxmsgsize = MAX_STREAM_MESSAGE_BYTES
        if subscribes:
            socket.subscribe(b"")
        connect(socket, self._endpoint)
        return socket

    def _on_silence(self, socket: Socket) -> None:
        self._silent_s += WAIT_S
        if self._silent_s < self._settings.timeout_s:
            return
        self._warnings.warn(
            "Nothing comes from %s. Check that the flowgraph runs and binds a ZMQ %s Sink there, "
            "or change source.socket.",
            self._endpoint,
            "PUB" if self._settings.socket == "sub" else "PUSH",
        )
        # libzmq notices no dead link, and gives up for good on a peer that broke the protocol.
        socket.close()
        self._socket, self._silent_s = None, 0.0
        self._decoder.interrupt()
