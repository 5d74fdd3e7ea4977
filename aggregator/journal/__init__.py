"""The service's record on disk: commands, totals and the schedule."""
