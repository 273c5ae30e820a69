"""Messages on the wire, sockets, and the processes that nodes run in."""
