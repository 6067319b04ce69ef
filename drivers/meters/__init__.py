"""Reads utility meters. The parsers only take bytes; `port.py` owns the serial port."""
