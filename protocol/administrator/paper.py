"""The recovery key on paper: a page to print, and reading its text back.

The text is `quath-recovery-1:`, then the seed and the first 4 bytes of the key's fingerprint in
hexadecimal, which survives handwriting and any scanner's keyboard layout.
"""

import hmac
import re
from datetime import date
from textwrap import wrap

from protocol.errors import Malformed
from protocol.host import qr
from protocol.keys import PrivateKey
from protocol.recovery import RECOVERY_SUITE

_PREFIX = "quath-recovery-1:"
_CHECK_SIZE = 4
_DIGITS = 2 * (RECOVERY_SUITE.private_key_size + _CHECK_SIZE)
_WRITTEN = re.compile(rf"quathrecovery([0-9]{{1,3}}):([0-9a-z]{{0,{_DIGITS}}})")
_MISREADINGS = str.maketrans("oil", "011")
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<title>Quath recovery key</title>
<style>
body {{ font: 11pt/1.5 sans-serif; max-width: 17cm; margin: 1.5cm auto; color: #000 }}
img {{ width: 7cm; image-rendering: pixelated }}
pre {{ font-size: 14pt }}
</style>
<h1>Quath recovery key</h1>
<p>Made on {made}, for the installation at ______________________________</p>
<p><strong>Whoever has this page can pose as the server to every device.</strong>
Keep it in a safe. Never photograph it, and never put it on the server.</p>
<img alt="The key as a QR code" src="{image}">
<pre>{prefix}
{digits}</pre>
<h2>To use it</h2>
<ol>
<li>On a machine that is offline, run <code>quath-admin recovery-import -</code>
<li>Scan the code, or type the key on one line, from its first word on. Spaces do not matter.
<li>The command prints the fingerprint below. Go on with <code>quath-admin anchor</code>.
</ol>
<p>Its fingerprint is no secret, and is also on the console's Server keys page:<br>
<code>{fingerprint}</code></p>
</html>
"""


def page(key: PrivateKey, made: date) -> str:
    """One file of HTML, which loads nothing."""
    fingerprint = key.public_key.fingerprint
    digits = (key.secret + fingerprint[:_CHECK_SIZE]).hex()
    return _PAGE.format(
        made=made.isoformat(),
        image=qr.data_url(_PREFIX + digits, scale=8),
        prefix=_PREFIX,
        digits="\n".join(" ".join(wrap(line, 4)) for line in wrap(digits, 24)),
        fingerprint=fingerprint.hex(),
    )


def read_back(text: str) -> PrivateKey:
    """Whatever stands round the key or between its digits is passed over: the check guards it."""
    found = set(_WRITTEN.findall(re.sub(r"[^0-9a-z:]", "", text.lower())))
    if not found:
        raise Malformed(f"not a recovery key: it must start with {_PREFIX!r}")
    if len(found) > 1:
        raise Malformed("there is more than one recovery key here: give one alone")
    version, digits = found.pop()
    if version != "1":
        raise Malformed(f"this recovery key has version {version}: this program needs an update")
    try:
        data = bytes.fromhex(digits.translate(_MISREADINGS))
        key = PrivateKey(RECOVERY_SUITE, data[:-_CHECK_SIZE])
        if hmac.compare_digest(key.public_key.fingerprint[:_CHECK_SIZE], data[-_CHECK_SIZE:]):
            return key
    except (ValueError, Malformed):
        pass
    raise Malformed(f"the recovery key is mistyped: check its {_DIGITS} digits against the page")
