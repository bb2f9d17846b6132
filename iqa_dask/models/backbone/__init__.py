"""The pretrained network under `photo`: its weights, the graph that is built from them, and running that."""
