"""Messages as bytes: one ZeroMQ frame of topic, space and strict JSON."""

import msgspec

from sdr_cr.errors import InputError
from sdr_cr.messages import SCHEMA, TOPICS, Message, plain_number

_PREFIXES = {kind: topic.encode() + b" " for topic, kind in TOPICS.items()}
_DECODERS = {topic.encode(): msgspec.json.Decoder(kind) for topic, kind in TOPICS.items()}
_to_json = msgspec.json.Encoder(enc_hook=plain_number).encode  # writes null for NaN and infinity


def encode(message: Message) -> bytes:
    return _PREFIXES[type(message)] + _to_json(message)


def decode(frame: bytes) -> Message:
    """Invert `encode`, raising `InputError` for anything else."""
    topic, _, body = frame.partition(b" ")
    if topic not in _DECODERS:
        raise InputError(f"The topic {topic[:20]!r} is not sdr-cr's. Check the endpoint.")
    try:
        message: Message = _DECODERS[topic].decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"A malformed {topic.decode()} message: {error}.") from None
    if message.schema != SCHEMA:
        raise InputError(f"A message has schema {message.schema}, not {SCHEMA}. Upgrade sdr-cr.")
    return message
