"""Simulated air, and the scoring of a receiver against its truth."""
