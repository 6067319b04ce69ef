"""Utility meters. The parsers take bytes cut anywhere and own no port; `port.py` is their shell."""
