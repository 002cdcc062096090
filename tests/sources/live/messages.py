"""What a GNU Radio ZeroMQ sink sends."""

import struct

from sdr_cr.wire.pmt import serialize


def tag_header(first, *tags):
    """The header of a message that starts at item `first`, with (index, key, value) tags."""
    head = struct.pack("=HBQQ", 0x5FF0, 1, first, len(tags))
    for at, key, value in tags:
        head += struct.pack("=Q", at) + serialize(key) + serialize(value) + serialize(False)
    return head
