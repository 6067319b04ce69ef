"""Errors that a person can act on."""


class Fault(Exception):
    """A cause and its remedy, each a short phrase."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.cause, self.remedy = cause, remedy


class SettingsFault(Fault):
    """A configuration or profile is wrong. Trying again will not help."""


class DeviceFault(Fault):
    """A device could not be read."""


class PortBusy(DeviceFault):
    """Another program holds the serial port."""
