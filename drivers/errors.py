"""Errors that a person can act on."""


class UserError(Exception):
    """An error with a cause and a remedy, each a short phrase."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.cause, self.remedy = cause, remedy


class ConfigError(UserError):
    """A configuration or profile is wrong. Trying again will not help."""


class DeviceError(UserError):
    """A device could not be read."""


class PortBusy(DeviceError):
    """Another program holds the serial port."""
