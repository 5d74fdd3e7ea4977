"""Virtual-time and live runs, the fault simulation, the feeder and reports."""
