from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.server import Server, installation


@pytest.mark.once
def test_the_overview_lists_quath_s_commands_and_not_django_s(tmp_path):
    names = [line.split()[0] for line in Server(tmp_path).run().stdout.splitlines() if line]
    assert {"serve", "add_service", "audit_export"} <= set(names)
    assert not {"startapp", "createsuperuser"} & set(names)


@pytest.mark.once
@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["add_service"], 2, "required: name"),
        (["migrate", "--fast"], 2, "unrecognized arguments"),
        (["migrat"], 1, "Did you mean migrate?"),
        (["shell", "-v0", "-c", "raise ValueError('two\\nlines')"], 1, "ValueError: two lines"),
        (["shell", "-v0", "-c", "raise KeyboardInterrupt"], 130, "Interrupted"),
    ],
)
def test_a_failure_is_one_line(tmp_path, arguments, status, cause):
    result = Server(tmp_path).run(*arguments)
    (line,) = result.stderr.splitlines()
    assert (result.returncode, cause in line) == (status, True)


def test_two_migrations_at_once_take_turns(tmp_path):
    with installation(tmp_path) as server, ThreadPoolExecutor() as pool:
        results = list(pool.map(server.run, ["migrate"] * 2))
    assert [(result.returncode, result.stderr) for result in results] == [(0, "")] * 2
    assert sum("No migrations to apply" in result.stdout for result in results) == 1
