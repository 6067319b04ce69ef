"""Errors that a person can act on. All of `agent` takes them from here.

Drivers raise the same classes and may not import `agent`, so the classes are defined there.
"""

from drivers.errors import ConfigError, DeviceError, PortBusy, UserError

__all__ = ["ConfigError", "DeviceError", "PortBusy", "UserError"]
