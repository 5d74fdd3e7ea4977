"""Virtual-time and live runs, simulated inverters, the feeder and reports."""
