"""What the controller and the plans share: a record for each key, and the queues that order them."""
