"""An exact count of a part's nodes under uniform weights, with no table of them.

A ratio would have to converge far past the tolerance to tell 250 nodes from 249. Instead each node
starts with one token, tokens ride on the iterations toward the lowest command node, and max
consensus spreads the size of the largest pile.
"""

from dcn.protocol.bounds import MAX_COUNT


class Census:
    def __init__(self, max_delay: int) -> None:
        self.counted = 1
        """The part has at least this many nodes, and exactly this many once no token moves."""
        self._max_delay = max_delay
        self._tokens = 1
        self._lands_by = -1

    def take(self, tokens: int) -> None:
        self._tokens = min(self._tokens + tokens, MAX_COUNT)
        self.counted = max(self.counted, self._tokens)

    def pass_on(self, k: int) -> int:
        tokens, self._tokens = self._tokens, 0
        if tokens:
            self._lands_by = k + self._max_delay
        return tokens

    def in_motion(self, k: int, *, home: bool) -> bool:
        return k <= self._lands_by or (self._tokens > 0 and not home)
