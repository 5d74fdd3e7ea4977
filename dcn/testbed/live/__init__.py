"""Runs in real time: real nodes, WebSockets and MODBUS on loopback."""
