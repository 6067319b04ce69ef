"""Holds one module for each command. A name that is a Python keyword ends in an underscore."""
