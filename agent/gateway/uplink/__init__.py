"""Gets messages to a broker."""
