"""Many images in one file: tar, zip and Parquet. Workers open them, and the driver sees only their indexes."""
