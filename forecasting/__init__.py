"""Numbers in, numbers out. No file, socket, thread or clock."""
