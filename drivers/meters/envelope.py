"""The AES-GCM envelope of encrypted meters."""

from drivers.errors import DeviceError
from drivers.meters.keys import Keys
from drivers.meters.telegram import Cursor, Malformed

ENVELOPE = b"\xdb\x08"
AUTHENTICATED, ENCRYPTED = 0x10, 0x20
TAG_BYTES = 12
FIRST_BLOCK = (2).to_bytes(4)  # where GCM's counter starts for the data


class WrongKey(DeviceError):
    def __init__(self) -> None:
        super().__init__(
            "the key does not fit this meter",
            "compare it with the grid operator's letter; a replaced meter has a new key",
        )


def unseal(envelope: bytes, keys: Keys | None) -> tuple[bytes, bool]:
    """The plain text, and whether its tag vouches for it."""
    cursor = Cursor(envelope)
    title = cursor.take(10)[len(ENVELOPE) :]
    cursor = Cursor(cursor.take(cursor.length()))
    security, nonce = cursor.byte(), title + cursor.take(4)
    data = cursor.take(cursor.left - (TAG_BYTES if security & AUTHENTICATED else 0))
    tag = cursor.take(cursor.left)
    if not data:
        raise Malformed
    if not security & ENCRYPTED:
        return data, False
    if keys is None:
        raise DeviceError(
            "the meter encrypts its data",
            "ask the grid operator for the key, and give it with --key or key_file",
        )
    try:
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
    except ImportError:
        raise DeviceError(
            "an encrypted meter needs the cryptography package", "install flexcast[encrypted]"
        ) from None
    aes = algorithms.AES(keys.encryption)
    if not (tag and keys.authentication):
        return Cipher(aes, modes.CTR(nonce + FIRST_BLOCK)).decryptor().update(data), False
    decryptor = Cipher(aes, modes.GCM(nonce, tag, min_tag_length=TAG_BYTES)).decryptor()
    decryptor.authenticate_additional_data(bytes([security]) + keys.authentication)
    try:
        return decryptor.update(data) + decryptor.finalize(), True
    except InvalidTag:
        raise WrongKey from None
