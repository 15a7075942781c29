"""One visit to the token, as a program of its own: a JSON request in, and a JSON answer out.

A vendor's library may hang, crash, or break in a fork, so no server process ever loads one.
"""

import json
import os
import sys
from typing import Any


class _Failure(Exception):
    """Its text is the name of a cause that the caller can explain."""


def _attributes(library: Any, token: Any) -> dict[str, str]:
    return {
        "library-description": library.library_description,
        "library-manufacturer": library.manufacturer_id,
        "library-version": ".".join(map(str, library.library_version)),
        "manufacturer": token.manufacturer_id,
        "model": token.model,
        "serial": token.serial.decode(errors="replace"),
        "slot-description": token.slot.slot_description,
        "slot-id": str(token.slot.slot_id),
        "slot-manufacturer": token.slot.manufacturer_id,
        "token": token.label,
    }


def _find_token(request: dict[str, Any]) -> Any:
    import pkcs11

    try:
        library = pkcs11.lib(request["module"])
    except pkcs11.PKCS11Error:
        raise _Failure("NoLibrary") from None
    wanted = dict(request["token"])
    if wanted.get("library-version", "").isdigit():
        wanted["library-version"] += ".0"
    tokens = [
        token
        for token in library.get_tokens(token_flags=pkcs11.TokenFlag.TOKEN_INITIALIZED)
        if wanted.items() <= _attributes(library, token).items()
    ]
    if len(tokens) != 1:
        raise _Failure("MultipleTokensReturned" if tokens else "NoSuchToken")
    if tokens[0].flags & pkcs11.TokenFlag.USER_PIN_LOCKED:
        raise _Failure("PinLocked")
    if tokens[0].flags & pkcs11.TokenFlag.USER_PIN_FINAL_TRY:
        raise _Failure("FinalTry")
    return tokens[0]


def _visit(request: dict[str, Any]) -> bytes:
    import pkcs11

    data, nonce, context = (bytes.fromhex(request[name]) for name in ("data", "nonce", "context"))
    gcm = {
        "mechanism": pkcs11.Mechanism.AES_GCM,
        "mechanism_param": pkcs11.GCMParams(nonce, context),
    }
    with _find_token(request).open(user_pin=request["pin"]) as session:
        key = session.get_key(
            pkcs11.ObjectClass.SECRET_KEY,
            pkcs11.KeyType.AES,
            request["label"],
            None if request["id"] is None else bytes.fromhex(request["id"]),
        )
        if not (hasattr(key, "encrypt") and hasattr(key, "decrypt")):
            raise _Failure("Unfit")
        if not request["wrap"]:
            try:
                return bytes(key.decrypt(data, **gcm))
            except (pkcs11.EncryptedDataInvalid, pkcs11.GeneralError, pkcs11.FunctionFailed):
                # Tokens differ in how they report a wrong tag.
                raise _Failure("OtherKey") from None
        if key[pkcs11.Attribute.EXTRACTABLE] or key[pkcs11.Attribute.VALUE_LEN] != 32:
            raise _Failure("Unfit")
        wrapped = bytes(key.encrypt(data, **gcm))
        # Some tokens put a nonce of their own in place of ours, and that must not cost a key.
        if key.decrypt(wrapped, **gcm) != data:
            raise _Failure("MechanismInvalid")
        return wrapped


def main() -> None:
    # What the library prints must not get into the answer.
    with os.fdopen(os.dup(1), "w") as output:
        os.dup2(2, 1)
        try:
            answer = {"data": _visit(json.load(sys.stdin)).hex()}
        except Exception as error:
            # Never a library's own text, which can quote the URI.
            answer = {"cause": str(error) if isinstance(error, _Failure) else type(error).__name__}
        json.dump(answer, output)


if __name__ == "__main__":
    main()
