"""WebSocket links to neighbours and aggregators: dialling, admission, TLS and frames."""
