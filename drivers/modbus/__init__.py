"""Reads devices over Modbus TCP and RTU. Only read functions are ever sent."""
