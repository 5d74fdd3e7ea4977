"""node.toml and aggregator.toml: all that a Pi reads."""
