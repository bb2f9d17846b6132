"""What the commands do: one file each, readable from top to bottom."""
