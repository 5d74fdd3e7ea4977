"""Devices that a register map describes."""
