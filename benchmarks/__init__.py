"""Each figure is a ratio to a peer, measured in turn within one run. `make bench` runs them all."""
