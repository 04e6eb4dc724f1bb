"""Where requests come from: files, sockets, the HTTP gateway and NATS."""
