"""The socket server and its clients."""
