"""Bytes to pixels: the only place that knows file formats."""
