"""What a run does to a distribution feeder. Only `result` loads without the 'feeder' extra."""
