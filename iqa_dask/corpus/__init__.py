"""What to score: listing, pairing, manifests, and zarr stores of pairs."""
