"""Sweeps: the cost over many points, streamed in chunks."""
