"""What an audit remembers of an archive, and what it finds by comparing the archive with that."""
