"""Reading a file as it grows, through rotations and restarts."""
