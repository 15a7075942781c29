import pytest
from django.db import connection

from registry.events.tallies import tallies
from registry.keys import vault
from registry.operations import restores
from registry.restoring import replaced, trail


@pytest.fixture(autouse=True)
def own_checkpoint_file(settings, tmp_path):
    settings.QUATH_HOME = tmp_path


class Backup:
    """A copy of the test's database. Restoring moves this process over to the copy."""

    def __init__(self, operator):
        self.operator, self.live = operator, connection.settings_dict["NAME"]
        self.copy = None

    def make(self):
        connection.close()
        connection.creation.clone_test_db("backup", verbosity=0, autoclobber=True)
        self.copy = connection.creation.get_test_db_clone_settings("backup")["NAME"]

    def restore(self, *, with_replaced=True):
        tallies.flush()
        self.use(self.copy)
        end, keys = trail.ending(), vault.master_keys()
        later = replaced.read(self.live, end, keys, need_keys=False) if with_replaced else None
        return restores.settle(self.operator, end.time, later)

    def use(self, name):
        connection.close()
        connection.settings_dict["NAME"] = name


@pytest.fixture
def backup(transactional_db, operator):
    yield (backup := Backup(operator))
    backup.use(backup.live)
    if backup.copy:
        connection.creation._destroy_test_db(backup.copy, verbosity=0)
