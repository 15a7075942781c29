"""Which tests `--quick` leaves out, and which need not run on each kind of database."""

import inspect
import re

import pytest

_STARTS_PROCESSES = {
    "subprocess",
    "tests.support.browser",
    "tests.support.daemons",
    "tests.support.node",
    "tests.support.processes",
    "tests.support.server",
}
#: Searches, exhaustive tests, slow signatures and the costliest folders, by parts of their IDs.
_SLOW = re.compile(
    r"^tests/(adversary|benchmarks|deploy|fuzz|registry/(console|lifecycle|restoring))/"
    r"|^tests/registry/(api/manage|bulk|audit/(packing|runs|search))/"
    r"|^tests/registry/audit/test_(hourly|keeping|long_trails|witnesses)"
    r"|^tests/rules/.*database|test_suites.*slh-dsa|every_combination|mangled|any_damaged_byte"
    r"|reaches_its_device_and_no_other"
)
_DATABASE_FIXTURES = {"db", "transactional_db", "live_server"}


def pytest_addoption(parser):
    help = "leave out searches, tests that start processes, and those marked slow"
    parser.addoption("--quick", action="store_true", help=help)


def _starts_processes(item):
    """Judged by where the test's file and its fixtures take their tools from."""
    fixtures = [definitions[-1].func for definitions in item._fixtureinfo.name2fixturedefs.values()]
    tools = list(vars(item.module).values())
    for fixture in map(inspect.unwrap, fixtures):
        if fixture.__module__.startswith("tests."):
            tools += [fixture, *map(fixture.__globals__.get, fixture.__code__.co_names)]
    return any(
        (tool.__name__ if inspect.ismodule(tool) else tool.__module__) in _STARTS_PROCESSES
        for tool in tools
        if inspect.ismodule(tool) or inspect.isfunction(tool) or inspect.isclass(tool)
    )


def _uses_the_database(item):
    marks = {mark.name for mark in item.iter_markers()}
    return marks & {"django_db", "postgresql_only"} or _DATABASE_FIXTURES & set(item.fixturenames)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if _starts_processes(item):
            item.add_marker("slow")
        elif not _uses_the_database(item):
            item.add_marker("once")
        if _SLOW.search(item.nodeid):
            item.add_marker("slow")
    if config.getoption("--quick"):
        config.hook.pytest_deselected(
            items=[one for one in items if one.get_closest_marker("slow")]
        )
        items[:] = [one for one in items if not one.get_closest_marker("slow")]
