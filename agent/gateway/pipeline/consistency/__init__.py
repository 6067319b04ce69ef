"""Checks each quarter hour's readings against each other and against physics."""
