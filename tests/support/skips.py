"""`--no-skips`, for a machine on which everything that the tests need should be present."""

import os

import pytest


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")


def pytest_runtest_setup(item):
    if item.get_closest_marker("postgresql_only") and not os.environ.get("TEST_DATABASE_URL"):
        pytest.skip("the suite is on SQLite: set TEST_DATABASE_URL")


def fail_if_skipped(report, config):
    if report.skipped and config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"No test may skip here: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return fail_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return fail_if_skipped((yield), collector.config)
