"""`aggregator serve`: the journal, the HTTP API, the live page and the MODBUS server."""
