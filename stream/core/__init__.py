"""What the controller and the plans share: a record for each key, and rings and heaps to order them."""
