"""The aggregator: a separate process that commands a fleet and learns only its totals."""
