import pytest

from tests.support.server import Server

pytestmark = pytest.mark.once


def test_the_overview_lists_quath_s_commands_and_not_django_s(tmp_path):
    names = [line.split()[0] for line in Server(tmp_path).run().stdout.splitlines() if line]
    assert {"serve", "add_service", "audit_export"} <= set(names)
    assert not {"startapp", "createsuperuser"} & set(names)


def test_wrong_usage_is_one_line(tmp_path):
    result = Server(tmp_path).run("add_service")
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert "required: name" in line
