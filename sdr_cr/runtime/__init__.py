"""Threads, clock, deadline and bounded queues: source to receiver to outputs."""
