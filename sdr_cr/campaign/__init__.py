"""Sweeps: many runs from one command, with a table and plots of what they measured."""
