"""Notices as plain-text e-mail: urgent ones singly, and the rest as a digest."""

import smtplib
import ssl
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, cast

from django.conf import settings
from django.core.mail import EmailMessage
from django.core.mail.backends.smtp import EmailBackend
from django.core.mail.message import sanitize_address

from registry import tls
from registry.errors import OperationError
from registry.formats.urls import public_url
from registry.models import Client
from registry.models.notices import Channel, Notice
from registry.notices import outbox
from registry.notices.conditions import condition
from registry.notices.outbox import NoticeKind

LISTED_A_KIND = 50
_ADVICE: dict[str, str] = {
    NoticeKind.KEY_EXPIRED: "Each renews its key by itself when it next connects.",
    NoticeKind.KEY_LAPSING: "Switch them on and connect them, or they will need an administrator.",
    NoticeKind.KEY_LAPSED: "Allow each one more cycle, or re-enrol it.",
    NoticeKind.UNCLAIMED: "Enrol each device, or deregister it if its credential is lost.",
    NoticeKind.SILENT: "Check that they are switched on and connected.",
    NoticeKind.CLONE: "Two machines seem to hold one key. Re-enrol the real one.",
}


def single(channel: Channel, notice: Notice) -> EmailMessage:
    content, kind = outbox.content_of(notice), NoticeKind(notice.kind)
    devices = content["data"].get("devices")
    text = _section(kind, devices, len(devices)) if devices else content["text"]
    message = _message(channel, kind.label, text)
    if checkpoint := content["data"].get("checkpoint"):
        # Not as text, whose line ends a mail system may change.
        message.attach("checkpoint", checkpoint.encode(), "application/octet-stream")
    return message


def digest(channel: Channel, waiting: Iterable[Notice]) -> EmailMessage | None:
    """Leaves out what has mended itself meanwhile. None if that is everything."""
    seen: dict[str, set[str]] = defaultdict(set)
    listed: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for notice in waiting:
        devices = {one["id"]: one for one in outbox.content_of(notice)["data"]["devices"]}
        still = Client.objects.filter(condition(notice.kind, time.time()), id__in=devices)
        for client_id in map(str, still.order_by("name").values_list("id", flat=True)):
            if client_id not in seen[notice.kind] and len(listed[notice.kind]) < LISTED_A_KIND:
                listed[notice.kind].append(devices[client_id])
            seen[notice.kind].add(client_id)
    sections = [_section(kind, listed[kind], len(seen[kind])) for kind in NoticeKind if seen[kind]]
    if not sections:
        return None
    count = len(set().union(*seen.values()))
    subject = "1 device needs attention" if count == 1 else f"{count:,} devices need attention"
    return _message(channel, subject, "\n\n".join(sections))


def send(message: EmailMessage, recipients: list[str]) -> dict[str, int]:
    """The reply code for each recipient who did not get it. Any other failure raises."""
    if not settings.QUATH_EMAIL_IS_SET:
        raise OperationError("No mail server is set. Set QUATH_EMAIL_URL, and restart.")
    try:
        return _hand_over(message, recipients)
    except smtplib.SMTPAuthenticationError:
        raise OperationError("The mail server refused the user name or password.") from None
    except smtplib.SMTPNotSupportedError:
        raise OperationError("The mail server offers no TLS, or takes no password.") from None
    except smtplib.SMTPResponseException as error:
        raise OperationError(f"The mail server answered {error.smtp_code}.") from None
    except ssl.SSLCertVerificationError:
        raise OperationError(
            "The mail server's TLS certificate is not trusted, or is for another name. "
            "Name a private authority in QUATH_CA_BUNDLE."
        ) from None
    except OSError as error:
        cause = error.strerror or type(error).__name__
        raise OperationError(f"The mail server could not be reached ({cause}).") from None


def _hand_over(message: EmailMessage, recipients: list[str]) -> dict[str, int]:
    """Django's own sending hides the recipients whom the server refused."""
    envelope = {sanitize_address(one, "utf-8"): one for one in recipients}
    sender = sanitize_address(message.from_email, "utf-8")
    backend = EmailBackend()
    backend.ssl_context = tls.client_context()
    try:
        backend.open()
        data = message.message().as_bytes(linesep="\r\n")  # type: ignore[call-arg]
        refused = cast(smtplib.SMTP, backend.connection).sendmail(sender, list(envelope), data)
    except smtplib.SMTPRecipientsRefused as error:
        # After a 421, it lists only those who were tried, though nobody got it.
        refused = dict.fromkeys(envelope, (421, b"")) | error.recipients
    finally:
        # A failed goodbye takes nothing back.
        with suppress(OSError):
            backend.close()
    return {envelope[address]: code for address, (code, _) in refused.items()}


def _section(kind: NoticeKind, devices: list[dict[str, Any]], count: int) -> str:
    lines = [f"{kind.label}: {count:,}", _ADVICE[kind], ""]
    for device in devices:
        serial = device["serial"] and f"serial {device['serial']}"
        lines.append("- " + ", ".join(filter(None, [device["name"], serial, device["location"]])))
        lines.append(f"  {outbox.device_url(device['id'])}")
    if count > len(devices):
        lines.append(f"- and {count - len(devices):,} more")
    return "\n".join(lines)


def _message(channel: Channel, subject: str, text: str) -> EmailMessage:
    return EmailMessage(
        f"Quath: {subject}",
        f"{text}\n\n-- \nQuath at {public_url('admin:index')}\n",
        to=channel.address.split(),
        headers={"Auto-Submitted": "auto-generated"},
    )
