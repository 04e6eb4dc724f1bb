"""Records as connections carry them: JSON Lines, msgpack, and the CMCD of video players."""
