"""Runs in virtual time: the real protocol objects on a simulated network."""
