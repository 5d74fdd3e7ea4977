"""MODBUS buses, SunSpec and register maps."""
