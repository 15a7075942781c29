from datetime import timedelta

import pytest
import time_machine
from django.db import connection
from django.utils import timezone
from prometheus_client.parser import text_string_to_metric_families

from registry.keys import vault
from registry.lifecycle import heartbeats
from registry.models.seal import Seal
from registry.operations import devices


@pytest.fixture
def scrape(api, settings):
    settings.QUATH_METRICS_TOKEN = "sesame"

    def scrape():
        text = api.get("/metrics", headers={"Authorization": "Bearer sesame"}).text
        return {
            (sample.name, *sample.labels.values()): sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }

    return scrape


def test_stopped_jobs_are_a_warning_and_the_node_stays_ready(api, scrape):
    heartbeats.beat(heartbeats.SWEEPS)
    ready = api.get("/readyz").json()
    assert (ready["status"], ready["warnings"]) == ("ok", [])
    assert ready["sweeps"]["last_run"] and ready["sealing"]["last_run"] is None
    with time_machine.travel(timezone.now() + timedelta(minutes=5)):
        heartbeats.beat(heartbeats.SEALING)
        response = api.get("/readyz")
        assert scrape()["quath_job_stopped", "sweeps"] == 1
    assert (response.status_code, response.json()["status"]) == (200, "warning")
    (warning,) = response.json()["warnings"]
    assert "'sweeps' has stopped" in warning


def test_an_audit_alarm_is_told_without_its_details(api):
    Seal.objects.update(alarm="Event 7 was edited.")
    response = api.get("/readyz")
    assert response.status_code == 200
    assert "alarm" in response.text and "Event 7" not in response.text


def test_a_node_with_the_wrong_master_key_is_not_ready(api, settings):
    settings.QUATH_MASTER_KEY_TEXT = vault.master_key_text([vault.new_master_key()])
    assert api.get("/readyz").status_code == 503


def test_a_read_only_database_is_named_and_fails_readiness_alone(transactional_db, api):
    read_only = {
        "sqlite": "PRAGMA query_only = 1",
        "postgresql": "SET default_transaction_read_only = on",
    }
    with connection.cursor() as cursor:
        cursor.execute(read_only[connection.vendor])

    assert api.get("/healthz").status_code == 200
    response = api.get("/readyz")
    assert response.status_code == 503 and "read-only" in response.json()["detail"]
    assert api.get("/readyz").status_code == 200


def test_both_probes_fail_when_checks_do(api, monkeypatch):
    def stalled(*arguments):
        raise TimeoutError

    monkeypatch.setattr("registry.operations.tokens.look_up", stalled)

    assert [api.get(path).status_code for path in ("/healthz", "/readyz")] == [503, 503]


def test_metrics_are_off_without_a_token(api):
    for header in ("", "Bearer"):
        assert api.get("/metrics", headers={"Authorization": header}).status_code == 404


@pytest.mark.parametrize("header", [b"", b"Bearer", b"Bearer sesam", b"Basic sesame"])
def test_metrics_need_the_token(api, scrape, header):
    response = api.get("/metrics", headers={"Authorization": header})
    assert response.status_code == 401 and "quath_" not in response.text


def test_metrics_count_requests_and_devices(api, scrape, enrol, operator, register):
    before, _ = scrape(), register()
    devices.suspend(operator, enrol().id, "")
    for number in range(3):
        api.get(f"/api/v1/gate/scope-{number}")
    after = scrape()
    for key in [
        ("quath_http_requests_total", "gate", "401"),
        ("quath_http_request_seconds_count", "gate"),
    ]:
        assert after[key] - before.get(key, 0) == 3
    assert [after["quath_devices", state] for state in ("active", "suspended")] == [1, 1]
    assert after["quath_database_up",] == 1


def test_metrics_are_served_while_the_database_fails(scrape, break_audit_trail):
    with break_audit_trail():
        assert scrape()["quath_database_up",] == 0
