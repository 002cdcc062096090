"""Sample blocks in, messages out. No I/O and no threads."""
