"""Ports on loopback that no other process can take while a test's server is down."""

import atexit
import socket
import sys


def free_port():
    """Return a port that refuses connections until one of the test's servers listens on it.

    Linux gives a port that is still bound to nobody who asks for any port, but lets a server with
    SO_REUSEADDR ask for it by number. Other systems do not, so there it is let go.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port = holder.getsockname()[1]
    if sys.platform == "linux":
        atexit.register(holder.close)
    else:
        holder.close()
    return port
