"""SunSpec devices: finding their models, reading them and setting their power."""
