"""The seeded fault simulation: random fleets, commands and faults, and what must hold."""
