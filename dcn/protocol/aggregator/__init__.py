"""The aggregator's decisions: sequence numbers, shares, and what the totals mean."""

from dcn.protocol.aggregator.aggregator import Aggregator, CommandError

__all__ = ["Aggregator", "CommandError"]
