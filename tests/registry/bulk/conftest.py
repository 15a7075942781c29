import pytest

from registry.models import Group


@pytest.fixture
def default_group(db):
    """All that reading a list needs of an installation."""
    Group.objects.get_or_create(name="default")
