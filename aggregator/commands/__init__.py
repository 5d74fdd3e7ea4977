"""The subcommands of `aggregator`, and what they share."""
