"""What the controller and the plans share: a record for each key, and rings, heaps and agendas to order them."""
