"""Simulated devices and their MODBUS servers, which `dcn run` and the testbed both use."""
