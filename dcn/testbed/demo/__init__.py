"""`dcn demo`: the paper's fleet meets a command."""
