"""The ways to a fleet: over links to its command nodes, or through its service."""
