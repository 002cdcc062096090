"""Bounds on input, all well above real use, so that absurd input is refused at once."""

MAX_CHANNELS = 16
MAX_PRIMARY_ANTENNAS = 64
MAX_LEVEL_DB = 100  # over the noise, or under it
MAX_TABLE_BYTES = 64 << 20  # of a trace, a loss curve or a file of channels: millions of rows
MAX_SUBBANDS = 256
MIN_FRAME_SAMPLES = 16
MAX_FRAME_SAMPLES = 1 << 30
MAX_PILOT_SAMPLES = 1 << 16
MAX_SETTINGS_BYTES = 1 << 20
MAX_METADATA_BYTES = 256 << 20
MAX_MESSAGE_BYTES = 1 << 20
MAX_STREAM_MESSAGE_BYTES = 256 << 20
MAX_NESTING = 32
MAX_XML_BYTES = 16 << 20
# A compressed file may unpack to this much, plus this many times what has been read of it. Noise
# under one step of the converter, stored as floats, shrinks about 100 times; zeros, over 1,000.
UNQUESTIONED_BYTES = 64 << 20
MAX_EXPANSION = 250
MAX_DECODER_BYTES = 128 << 20  # a decompressor's window, or a chunk of HDF5; `xz -9` needs 65 MiB
