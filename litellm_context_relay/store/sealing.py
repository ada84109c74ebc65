"""Encrypts the conversation text in a record, for a request whose logs the operator has redacted."""

import base64
import json
from collections.abc import Collection

from cryptography.fernet import Fernet, InvalidToken
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from litellm_context_relay.core.records import Json

SEALED = "sealed"
"""The field that holds the encrypted ones."""

_cipher: Fernet | None = None


def use_secret(secret: str | None) -> None:
    """Derives this process's key from the proxy's secret."""
    global _cipher
    derive = HKDF(SHA256(), length=32, salt=None, info=b"litellm-context-relay stored text").derive
    _cipher = Fernet(base64.urlsafe_b64encode(derive(secret.encode()))) if secret else None


def can_seal() -> bool:
    return _cipher is not None


def seal(fields: Json, names: Collection[str]) -> Json:
    """`fields` with those in `names` encrypted, or left out if there is no key. The others stay readable."""
    readable = {name: value for name, value in fields.items() if name not in names}
    if _cipher is None:
        return readable
    text = json.dumps({name: value for name, value in fields.items() if name in names})
    return readable | {SEALED: _cipher.encrypt(text.encode()).decode()}


def unseal(fields: Json) -> Json:
    """All the fields of a sealed record. Raises ValueError if it was sealed under another secret."""
    try:
        if _cipher is not None:
            opened: Json = json.loads(_cipher.decrypt(str(fields[SEALED])))
            return {name: value for name, value in fields.items() if name != SEALED} | opened
    except InvalidToken:
        pass
    raise ValueError("the record was sealed under another secret")
