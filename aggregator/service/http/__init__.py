"""The HTTP port: who may speak, the routes, and the metrics."""
