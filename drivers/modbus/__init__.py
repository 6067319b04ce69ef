"""Reads devices over Modbus TCP and RTU. Only read functions are ever sent."""

from drivers.deferred import defer

# pymodbus imports all its clients, which takes 2 MiB more than the two blocking ones need.
defer("asyncio", "protocols", "transports")
defer("pymodbus.client", "tcp", "serial")
