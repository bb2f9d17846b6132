"""Writing a clean data set: which rows stay, how they are cut into shards, and the card that tells of it."""
