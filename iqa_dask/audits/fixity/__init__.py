"""Guarding what is not scored: videos, sidecars and other files, and the checksums that others have written."""
