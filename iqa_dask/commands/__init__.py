"""What the commands do: one file each, readable from top to bottom. `options.py` declares what they take."""
