"""Bytes on disks and in buckets, with retries, and errors that name their cure."""
