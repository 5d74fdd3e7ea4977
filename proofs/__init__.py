"""Slow checks of what ships: in containers, on ARM, and on the oldest libraries allowed."""
