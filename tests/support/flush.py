"""Giving each test an empty audit trail, which the product goes to some lengths to prevent."""

import pytest


@pytest.fixture(scope="session", autouse=True)
def _flush_past_the_triggers():
    from django.db.backends.base.operations import BaseDatabaseOperations

    from registry.audit import triggers

    flush = BaseDatabaseOperations.execute_sql_flush

    def execute_sql_flush(self, statements):
        triggers.remove()
        flush(self, statements)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BaseDatabaseOperations, "execute_sql_flush", execute_sql_flush)
        yield


@pytest.fixture(autouse=True)
def _forget_the_last_checkpoint():
    """Or the sealer would take the next test's database for a rolled-back one."""
    from django.conf import settings

    (settings.QUATH_HOME / "audit-checkpoint").unlink(missing_ok=True)
