"""The SCADA ports, MODBUS and DNP3: one table of points, and one way for orders."""
