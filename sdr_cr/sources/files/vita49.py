"""VITA 49 packets, which have no mark, are known by the chain that their headers make.

A packet's first word holds its type in bits 28 to 31, a count that each stream takes round modulo
16 in bits 16 to 19, and its length in words in bits 0 to 15. Odd data types name their stream next.
"""

from typing import Literal

_WORD_BYTES = 4
_LAST_DATA_TYPE, _LAST_TYPE = 3, 7  # context and commands come between; the rest are reserved
_MAX_PACKETS = 64  # four from each of 16 streams
_MIN_STEPS = 3  # of a count, which is all that a pipe's first bytes show of jumbo packets
_MIN_SHARE_IN_STEP = 0.75  # packets get lost; noise round a DC offset manages under a half

CHAIN_BYTES = 1 << 20  # four of the longest packets


def is_vita49(head: bytes) -> bool:
    """Whether a file that starts with `head` is packets. Some hosts store their words reversed."""
    return _is_chain(head, "big") or _is_chain(head, "little")


def _is_chain(head: bytes, order: Literal["big", "little"]) -> bool:
    counts: dict[tuple[int, bytes], int] = {}
    in_step: list[bool] = []
    at = 0
    for _ in range(_MAX_PACKETS):
        if at + 2 * _WORD_BYTES > len(head):
            break
        word = int.from_bytes(head[at : at + _WORD_BYTES], order)
        kind, count, words = word >> 28, word >> 16 & 0xF, word & 0xFFFF
        if kind > _LAST_TYPE or words < 2:
            return False
        if kind <= _LAST_DATA_TYPE:
            stream = word >> 20, head[at + _WORD_BYTES : at + 2 * _WORD_BYTES] * (kind % 2)
            if stream in counts:
                in_step.append(count == (counts[stream] + 1) % 16)
            counts[stream] = count
        at += words * _WORD_BYTES
    # A few steps among many streams that never recur are chance.
    return sum(in_step) >= max(_MIN_STEPS, _MIN_SHARE_IN_STEP * len(in_step), len(counts))
