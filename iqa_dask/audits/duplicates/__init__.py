"""Copies in an archive: finding them, confirming them, and choosing which to keep."""
