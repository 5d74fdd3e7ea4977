"""How a device follows its setpoints, learned from its readings: how late, how exactly, whether."""
