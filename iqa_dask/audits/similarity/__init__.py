"""Pictures that are alike: embeddings propose pairs, and workers confirm crops and overlaps by their geometry."""
