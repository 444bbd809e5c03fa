"""What all routes share: connections, middleware, and the transfer of bodies and answers."""
