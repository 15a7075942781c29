import base64
import hashlib
import hmac
import logging
import time

import pytest
from django.utils import timezone

from protocol.server.records import DAY
from registry.errors import OperationError
from registry.lifecycle import purge, sweeps
from registry.models import Event, Secret
from registry.models.notices import Channel, Notice
from registry.notices import delivery, mail, outbox, webhooks
from registry.notices.outbox import NoticeKind
from registry.operations import channels
from tests.support.environment import wait_for
from tests.support.peers import SECRET_PATH, mail_server, webhook_receiver


def alarm(text="The trail was altered."):
    outbox.post(NoticeKind.AUDIT_ALARM, text)


def deliver(channel):
    delivery.deliver(channel)
    return Channel.objects.get(id=channel.id)


@pytest.fixture
def smtp(settings):
    with mail_server() as server:
        settings.EMAIL_BACKEND = "django.core.mail.backends.smtp.EmailBackend"
        settings.EMAIL_HOST, settings.EMAIL_PORT = "127.0.0.1", server.port
        settings.QUATH_EMAIL_IS_SET = True
        yield server


@pytest.fixture
def digest(operator, smtp):
    return channels.add_email(operator, "Biomed", "biomed@example.org; it@example.org")


def test_a_webhook_is_signed_over_its_id_time_and_body(webhook, receiver):
    alarm("Salle d\u2019op\u00e9ration")
    deliver(webhook)
    deliver(webhook)
    ((path, headers, body),) = receiver.requests
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
    mac = hmac.new(base64.b64decode(webhook.secret[6:]), signed, hashlib.sha256).digest()
    assert headers["webhook-signature"] == f"v1,{base64.b64encode(mac).decode()}"
    assert abs(int(headers["webhook-timestamp"]) - time.time()) < 300
    assert (path, receiver.notices()[0]["text"]) == (SECRET_PATH, "Salle d\u2019op\u00e9ration")


def test_a_password_in_the_url_is_sent_and_not_shown(operator, receiver):
    channel, _ = channels.add_webhook(operator, "Desk", receiver.url.replace("//", "//a:p%40ss@"))
    alarm()
    assert deliver(channel).address == receiver.url.removesuffix(SECRET_PATH)
    assert receiver.requests[0][1]["authorization"] == "Basic YTpwQHNz"


def test_retries_back_off_and_keep_the_message_id(clock, webhook, receiver):
    receiver.status = lambda notice: 503
    alarm()
    waits = []
    for _ in range(12):
        deliver(webhook)
        waits.append((deliver(webhook).next_try_at - timezone.now()).seconds)
        clock.shift(waits[-1])
    assert (waits[:3], waits[-1]) == ([5, 10, 20], 3600)
    receiver.status = lambda notice: 200
    assert (deliver(webhook).error, Notice.objects.count()) == ("", 0)
    assert len(receiver.requests) == 13
    assert len({headers["webhook-id"] for _, headers, _ in receiver.requests}) == 1


def test_a_refused_notice_blocks_no_other_and_is_dropped_in_the_end(clock, webhook, receiver):
    receiver.status = lambda notice: 400 if notice["text"] == "bad" else 200
    alarm("bad")
    alarm("good")
    deliver(webhook)
    clock.shift(5)
    deliver(webhook)
    assert [notice["text"] for notice in receiver.notices()] == ["bad", "good", "bad"]
    clock.shift(31 * DAY)
    assert purge.purge()["undelivered_notices"] == 1


def test_no_redirect_is_followed_and_no_secret_is_logged(webhook, receiver, caplog):
    caplog.set_level(logging.DEBUG)
    for name in ("httpx", "httpcore"):
        caplog.set_level(logging.DEBUG, name)
    receiver.status = lambda notice: 307
    alarm()
    assert "redirects are not followed" in deliver(webhook).error
    assert len(receiver.requests) == 1
    written = f"{caplog.text} {list(Event.objects.values())} {list(Channel.objects.values())}"
    assert "Notices to 'Service desk' failed" in written
    assert SECRET_PATH not in written
    assert webhook.secret[6:] not in written


def test_a_peer_that_answers_a_byte_at_a_time_is_cut_off(webhook, receiver, monkeypatch):
    monkeypatch.setattr(webhooks, "TIMEOUT", 0.3)
    receiver.dripping = True
    alarm()
    assert "did not answer" in deliver(webhook).error


def test_stalled_and_dead_peers_delay_no_other(transactional_db, operator, webhook, receiver):
    with webhook_receiver() as gone:
        dead, _ = channels.add_webhook(operator, "Dead", gone.url)
    with webhook_receiver(dripping=True) as stalled:
        channels.add_webhook(operator, "Stalled", stalled.url)
        alarm()
        senders = delivery.start_senders()
        wait_for(lambda: stalled.requests and not webhook.notices.exists(), "the first notice")
        alarm()
        wait_for(lambda: senders.extend(delivery.start_senders()) or receiver.requests[1:], "more")
        assert len(stalled.requests) == 1
        assert Channel.objects.get(name="Stalled").failures == 0
    for sender in senders:
        sender.join()
    assert "No connection" in Channel.objects.get(id=dead.id).error


def test_a_digest_lists_what_is_still_wrong(clock, digest, smtp, enrol, monkeypatch):
    monkeypatch.setattr(mail, "LISTED_A_KIND", 2)
    woken, *_ = (enrol(name) for name in ("Woken", "Pompe \u00e0 perfusion", "Scanner", "Vent"))
    clock.shift(91 * DAY)
    sweeps.sweep()
    woken.token()
    deliver(digest)
    (message,) = smtp.requests
    assert message["subject"] == "Quath: 3 devices need attention"
    assert message["to"] == "biomed@example.org, it@example.org"
    text = message.get_content()
    for expected in ("Keys that have expired: 3", "Pompe \u00e0 perfusion", "and 1 more"):
        assert expected in text
    assert "Woken" not in text


def test_digests_keep_their_distance_but_alarms_do_not_wait(clock, digest, smtp, register, quath):
    quath("set_policy", "claim_window=1h")
    for name in ("First", "Second"):
        register(name)
        clock.shift(2 * 3600)
        sweeps.sweep()
        deliver(digest)
    checkpoint = "origin\n7\nroot\n\n\u2014 origin " + "A" * 3300 + "\n"
    outbox.post(NoticeKind.AUDIT_CHECKPOINT, "Keep this.", checkpoint=checkpoint)
    deliver(digest)
    assert len(smtp.requests) == 2
    (attachment,) = smtp.requests[1].iter_attachments()
    assert attachment.get_content() == checkpoint.encode()
    clock.shift(DAY)
    deliver(digest)
    assert "Second" in smtp.requests[2].get_content()


def test_mail_waits_for_a_server_that_refuses(operator, digest, smtp):
    smtp.refusing = True
    alarm()
    assert "451" in deliver(digest).error
    smtp.refusing = False
    channels.send_test(operator, digest)
    assert (deliver(digest).error, len(smtp.requests)) == ("", 2)


def test_a_channel_gets_only_its_kinds_and_leaves_nothing_behind(operator, receiver):
    secrets = Secret.objects.count()
    channel, _ = channels.add_webhook(operator, "Desk", receiver.url, ["audit.alarm"])
    assert outbox.post(NoticeKind.AUDIT_CHECKPOINT, "") == 0
    assert outbox.post(NoticeKind.AUDIT_ALARM, "") == 1
    channels.remove(operator, channel)
    assert (Notice.objects.count(), Secret.objects.count()) == (0, secrets)


@pytest.mark.parametrize(
    "url", ["", "hooks", "ftp://127.0.0.1/", "http://", "http://127.0.0.1:99999/", "http://[::1/"]
)
def test_a_bad_url_is_refused(operator, url):
    with pytest.raises(OperationError, match="whole URL"):
        channels.add_webhook(operator, "Desk", url)


@pytest.mark.parametrize("addresses", ["", "biomed", "a@example.org\nBcc: b@example.org"])
def test_a_bad_address_is_refused(operator, addresses):
    with pytest.raises(OperationError, match="e-mail address"):
        channels.add_email(operator, "Biomed", addresses)
