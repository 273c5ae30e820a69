"""Messages between processes: their encoding, sockets, addresses and keys."""
