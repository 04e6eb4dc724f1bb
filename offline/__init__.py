"""What can be known with the whole trace in hand."""
