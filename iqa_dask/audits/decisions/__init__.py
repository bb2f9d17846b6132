"""What the owner has decided of single files, and how that changes an audit's findings and groups."""
