import time

from django.urls import reverse

from protocol.administrator import recovery_key
from protocol.keys import PrivateKey
from protocol.recovery import RECOVERY_SUITE
from registry.operations import anchors

KEY = PrivateKey.generate(RECOVERY_SUITE)


def test_the_console_asks_for_an_anchor_until_there_is_one(signed_in, operator, register, request):
    auditor = signed_in("auditor")

    def pages():
        return (auditor.get(reverse(name)).text for name in ("admin:index", "console:server_keys"))

    assert "There is no recovery key" in next(pages())
    register()
    dashboard, keys = pages()
    assert "There is no recovery key" in dashboard and "recovery-keygen" in keys

    anchors.install(operator, recovery_key.anchor(KEY, anchors.request(operator), int(time.time())))
    request.getfixturevalue("raw_device")
    dashboard, keys = pages()
    assert "#recovery" not in dashboard and "install_anchor" not in keys
    assert KEY.public_key.fingerprint.hex() in keys and keys.count("Probably 1 of 2 devices") == 2

    anchors.request(operator)
    dashboard, keys = pages()
    assert "A new anchor is awaited" in dashboard and "install_anchor" in keys
