"""The clean data set: which rows pass, their samples as the source has them, and the shards that they go into."""
