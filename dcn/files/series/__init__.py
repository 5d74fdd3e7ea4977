"""Values over time: signals, irradiance and load profiles."""
