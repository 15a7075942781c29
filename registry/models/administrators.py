"""The people, and factory lines, who may act on the fleet."""

from django.contrib.auth.base_user import AbstractBaseUser, BaseUserManager
from django.db import models
from django.db.models.functions import Lower
from django.utils import timezone
from django.utils.crypto import salted_hmac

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
    #: When the present authenticator was set up. Its secret is in the vault.
    second_factor_since = models.DateTimeField(null=True)
    #: The time step of the last code that was accepted, so that none is accepted twice.
    last_code_step = models.BigIntegerField(default=0, db_default=0)

    USERNAME_FIELD = "name"
    objects = AdministratorManager()

    class Meta:
        constraints = [models.UniqueConstraint(Lower("name"), name="one_administrator_a_name")]

    def can(self, capability: Capability) -> bool:
        return self.is_active and capability in CAPABILITIES[self.role]

    def get_session_auth_hash(self) -> str:
        """A change to either factor ends every session that was opened before it."""
        since = self.second_factor_since.timestamp() if self.second_factor_since else ""
        factors = f"{self.password} {since}"
        return salted_hmac("quath session", factors, algorithm="sha256").hexdigest()

    # Django's admin asks these. Its model permissions are not used: pages ask `can`.

    @property
    def is_staff(self) -> bool:
        return not self.holds_own_key

    def has_perm(self, permission: str, obj: object = None) -> bool:
        return False

    def has_module_perms(self, app_label: str) -> bool:
        return False
