"""`aggregator serve`: one desk for orders, and the ports and the schedule that bring them."""
