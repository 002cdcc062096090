"""What the receiver takes to be noise: how a reference is found, chosen and followed."""
