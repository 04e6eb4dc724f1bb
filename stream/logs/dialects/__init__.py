"""The log formats of servers and CDNs."""
