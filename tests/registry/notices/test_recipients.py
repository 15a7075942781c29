"""Mail that only some of its addresses take."""

import socketserver
import threading
from datetime import timedelta

import pytest
import time_machine
from django.utils import timezone

from registry.events.sentences import sentence
from registry.lifecycle import sweeps
from registry.models import Event
from registry.models.notices import Channel, Notice, NoticeKind
from registry.notices import delivery, outbox
from registry.operations import channels

ANN, BOB = "ann@example.org", "bob@h\u00f4pital.example"


class Session(socketserver.StreamRequestHandler):
    def handle(self):
        accepted = []
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            word, code = line[:4].upper().decode(), 250
            if word == "RCPT":
                name = line[9:12].decode()
                code = self.server.codes.get(name, 250)
                accepted += [name] * (code == 250)
            elif word == "DATA":
                self.wfile.write(b"354 go on\r\n")
                b"".join(iter(self.rfile.readline, b".\r\n"))
                self.server.got += accepted
            elif word == "QUIT":
                return
            self.wfile.write(b"%d so\r\n" % code)


@pytest.fixture
def smtp(settings):
    with socketserver.TCPServer(("127.0.0.1", 0), Session) as server:
        server.codes, server.got = {}, []
        settings.EMAIL_HOST, settings.EMAIL_PORT = server.server_address
        settings.QUATH_EMAIL_IS_SET = True
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def channel(operator, smtp):
    return channels.add_email(operator, "Biomed", f"{ANN} {BOB}")


@pytest.fixture
def deliver(channel):
    with time_machine.travel(timezone.now()) as clock:

        def deliver(**later):
            clock.shift(timedelta(**later))
            if delivery._has_work(Channel.objects.get()):
                delivery.deliver(channel)
            return Channel.objects.get()

        yield deliver


def alarm():
    outbox.post(NoticeKind.AUDIT_ALARM, "Altered.")


def test_only_the_address_that_put_it_off_is_tried_again_and_it_delays_nobody(smtp, deliver):
    smtp.codes["bob"] = 450
    alarm()
    for _ in range(12):
        assert f"{BOB} (450)" in deliver(hours=1).error
    alarm()
    assert deliver().failures
    assert smtp.got == ["ann", "ann"]
    smtp.codes.clear()
    assert (deliver(hours=1).failures, Notice.objects.count()) == (0, 0)
    assert smtp.got == ["ann", "ann", "bob", "bob"]


def test_a_digest_is_owed_likewise(smtp, deliver, register):
    register()
    deliver(days=400)
    sweeps.sweep()
    smtp.codes["ann"] = 452
    assert ANN in deliver().error
    smtp.codes.clear()
    assert (deliver(seconds=6).error, smtp.got, Notice.objects.count()) == ("", ["bob", "ann"], 0)


def test_an_address_that_refuses_for_good_is_shown_and_recorded(smtp, deliver):
    smtp.codes["bob"] = 550
    alarm()
    assert f"{BOB} (550)" in deliver().error
    assert (smtp.got, Notice.objects.count()) == (["ann"], 0)
    assert BOB in Event.objects.get(action="channel.drop_notices").reason


@pytest.mark.parametrize("codes", [{"bob": 421}, {"ann": 550, "bob": 550}])
def test_what_nobody_got_waits_for_everybody(smtp, deliver, codes):
    smtp.codes = dict(codes)
    alarm()
    assert deliver().last_sent_at is None
    smtp.codes.clear()
    deliver(seconds=6)
    assert smtp.got == ["ann", "bob"]


def test_a_test_and_a_notice_that_is_given_up_leave_events(operator, channel):
    channels.send_test(operator, channel)
    assert outbox.drop_overdue() == 0
    with time_machine.travel(timezone.now() + timedelta(days=31)):
        assert outbox.drop_overdue() == 1
    tested, dropped = map(sentence, Event.objects.filter(subject_name="Biomed").order_by("id")[1:])
    assert "tested the notice channel Biomed" in tested
    assert "gave up notices to the channel Biomed" in dropped
