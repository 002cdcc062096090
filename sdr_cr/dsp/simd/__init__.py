"""The per-sample kernel: generated vector loops, and the plain version that is their reference."""
