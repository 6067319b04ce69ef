"""The gateway's links to the outside: its broker, and the weather service."""
