"""Reading a live source in a test."""

import dataclasses
import time

import numpy as np

PATIENCE_S = 30


def ramp(count, channels):
    """Samples that hold their own index and channel, so that any slip shows."""
    return (np.arange(count)[:, None] + 1j * np.arange(channels)).astype(np.complex64)


def read_until(source, done, wanted=1000):
    """Return copies of the blocks that hold samples, up to when `done(blocks)`."""
    blocks, deadline_s = [], time.monotonic() + PATIENCE_S
    while not done(blocks):
        assert time.monotonic() < deadline_s, f"only {len(blocks)} blocks came"
        block = source.read(wanted)
        if len(block.samples):
            assert block.samples.flags.c_contiguous
            assert block.samples.flags.aligned
            assert block.samples.dtype == source.info.sample_type
            blocks.append(dataclasses.replace(block, samples=block.samples.copy()))
        else:
            assert not breaks([block])
    return blocks


def read(source, count, wanted=1000):
    return read_until(source, lambda blocks: sum(len(b.samples) for b in blocks) >= count, wanted)


def joined(blocks):
    return np.concatenate([block.samples for block in blocks])


def breaks(blocks):
    """Return the blocks that follow a loss."""
    return [block for block in blocks if block.gap or block.lost_samples]


def assert_grid_true(blocks):
    """Counting lost samples, each sample of a `ramp` is at its own index."""
    index = 0
    for block in blocks:
        index += block.lost_samples
        assert np.array_equal(block.samples[:, 0].real, index + np.arange(len(block.samples)))
        index += len(block.samples)
