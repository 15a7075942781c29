"""The people, and factory lines, who may act on the fleet."""

from django.contrib.auth.base_user import AbstractBaseUser, BaseUserManager
from django.db import models
from django.db.models.functions import Lower
from django.utils import timezone

from registry.models.keys import Key
from registry.roles import CAPABILITIES, Capability, Role
from registry.text import MAX_NAME


class AdministratorManager(BaseUserManager["Administrator"]):
    def get_by_natural_key(self, username: str | None) -> "Administrator":
        return self.get(name__iexact=username)


class Administrator(AbstractBaseUser):
    id = models.UUIDField(primary_key=True, editable=False)
    name = models.CharField(max_length=MAX_NAME, unique=True)
    role = models.CharField(max_length=16, choices=Role)
    is_active = models.BooleanField(default=True)
    #: The server has only the public half of the key, and there is no password.
    holds_own_key = models.BooleanField(default=False)
    key = models.OneToOneField(Key, models.PROTECT, null=True, related_name="+")
    created_at = models.DateTimeField(default=timezone.now)

    USERNAME_FIELD = "name"
    objects = AdministratorManager()

    class Meta:
        constraints = [models.UniqueConstraint(Lower("name"), name="one_administrator_a_name")]

    def can(self, capability: Capability) -> bool:
        return self.is_active and capability in CAPABILITIES[self.role]

    # Django's admin asks these. Its model permissions are not used: pages ask `can`.

    @property
    def is_staff(self) -> bool:
        return not self.holds_own_key

    def has_perm(self, permission: str, obj: object = None) -> bool:
        return False

    def has_module_perms(self, app_label: str) -> bool:
        return False
