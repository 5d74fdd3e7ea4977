"""Proving a node's real devices at low power, through the drivers that the node will use."""
