"""Reading and writing devices over MODBUS: the pool, and a driver for SunSpec or for a map."""
