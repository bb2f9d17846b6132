"""All that a file holds: its picture, its metadata, and whatever else. What is not understood counts as content."""
