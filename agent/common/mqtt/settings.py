"""Turns a broker's settings into its address, TLS context and login."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from msgspec import Struct

from agent.common.errors import ConfigError

PORTS = {"mqtt": 1883, "mqtts": 8883}
LONGEST_PASSWORD_BYTES = 16 * 1024


class MqttSettings(Struct, frozen=True):
    url: str | list[str]
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    def __post_init__(self) -> None:
        if not self.url:
            raise ConfigError("url is empty", "give one such as mqtt://host:1883")
        if self.password_file and not self.username:
            raise ConfigError("password_file needs a username", "add it")
        if self.key_file and not self.cert_file:
            raise ConfigError("key_file needs a cert_file", "add it")


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def build_brokers(settings: MqttSettings, folder: Path) -> list[Broker]:
    urls = [settings.url] if isinstance(settings.url, str) else settings.url
    addresses = [_address(url) for url in urls]
    tls = _tls(settings, folder) if any(secure for _, _, secure in addresses) else None
    if tls is None and (settings.ca_file or settings.cert_file):
        raise ConfigError("certificates are given, but the url is not encrypted", "use mqtts://")
    password = (
        read_secret(folder / settings.password_file, "password_file")
        if settings.password_file
        else None
    )
    return [
        Broker(host, port, tls if secure else None, settings.username, password)
        for host, port, secure in addresses
    ]


def _address(url: str) -> tuple[str, int, bool]:
    """Return host, port and whether to use TLS. No error quotes the URL, or a password in it."""
    if "@" in url:
        raise ConfigError("the broker's url holds a user name", "use username and password_file")
    try:
        parts = urlsplit(url)
        if parts.scheme in PORTS and parts.hostname and parts.path in ("", "/"):
            return parts.hostname, parts.port or PORTS[parts.scheme], parts.scheme == "mqtts"
    except ValueError:
        pass
    raise ConfigError(
        "the broker's url is not valid", "write mqtt://host:port or mqtts://host:port"
    )


def read_secret(path: Path, key: str) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(LONGEST_PASSWORD_BYTES + 1)
        if len(data) > LONGEST_PASSWORD_BYTES:
            raise ConfigError(f"{key} {path} is over 16 KiB", "keep only the secret in it")
        return data.decode("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        cause = f"cannot read {key} {path}: {error.strerror}"
        raise ConfigError(cause, "check its path and permissions") from None
    except ValueError:
        raise ConfigError(f"{key} {path} is not UTF-8 text", "save it as UTF-8") from None


def _tls(settings: MqttSettings, folder: Path) -> ssl.SSLContext:
    key, name = "ca_file", settings.ca_file
    try:
        context = ssl.create_default_context(cafile=folder / name if name else None)
        # Python sets this since 3.13. It refuses authorities made by a plain `openssl req -x509`.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if settings.cert_file:
            key, name = "cert_file or key_file", settings.cert_file
            key_file = folder / settings.key_file if settings.key_file else None
            # Without a password OpenSSL would ask for one on the terminal.
            context.load_cert_chain(folder / name, key_file, password="")
    except (OSError, ValueError) as error:
        reason = (
            "not usable PEM"
            if isinstance(error, ssl.SSLError)
            else getattr(error, "strerror", error)
        )
        raise ConfigError(f"cannot load {key} ({name}): {reason}", "check the file") from None
    return context
