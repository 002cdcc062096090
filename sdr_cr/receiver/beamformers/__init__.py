"""Beamformers, one to a file: from the direct channel and the interference to the weights."""
