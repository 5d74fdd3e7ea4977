"""Commands for later: what a block is, and reading blocks and their times as people write them."""
