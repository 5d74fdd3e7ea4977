"""Tree weights: building and mending a tree, its waves, and its root."""
