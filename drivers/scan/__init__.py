"""Finds and recognises devices at one host or serial port."""
