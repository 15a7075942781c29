"""Reading a posted form. `parse_qs` alone would be a tenth of the check of a signed request."""

import re
from binascii import a2b_qp
from urllib.parse import parse_qs

Form = dict[str, list[str]]

_STRAY_PERCENT = re.compile(rb"%(?![0-9A-Fa-f]{2})")


def parse_form(body: bytes) -> Form:
    text = body.decode("latin-1")
    if text and not ("&" in text or "%" in text or "+" in text):
        lone, _, plain = text.partition("=")
        return {lone: [plain]}
    if not body.isascii() or _STRAY_PERCENT.search(body):
        return parse_qs(text, keep_blank_values=True)
    form: Form = {}
    for field in body.split(b"&"):
        if field:
            name, _, value = field.partition(b"=")
            form.setdefault(_decoded(name), []).append(_decoded(value))
    return form


def _decoded(text: bytes) -> str:
    # Quoted-printable is the same but for its escape character, and is decoded in C.
    quoted = text.replace(b"+", b" ").replace(b"=", b"=3D").replace(b"%", b"=")
    return a2b_qp(quoted).decode(errors="replace")
