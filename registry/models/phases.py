"""How keys age, as SQL over `Client`. `protocol.server.standing` is the rule, and decides requests.

The functions give expressions for `filter`, `annotate` and `aggregate`. `now` is Unix seconds.
None looks at a device's state. With a `group`, its values stand in for the stored policy.
"""

from typing import Any

from django.db.models import Case, Expression, ExpressionWrapper, F, FloatField, Q, Value, When
from django.db.models.functions import Cast, Coalesce, Least
from django.db.models.lookups import GreaterThan, LessThan, LessThanOrEqual

from protocol.server.records import State
from registry.models import Group, KeyPhase

#: Stands for "never", so that no condition is NULL and each can be negated.
_FOR_EVER = 1e15

IN_SERVICE = ~Q(state=State.DEREGISTERED.value)
ACTIVE = Q(state=State.ACTIVE.value)


def expiry(group: Group | None = None) -> Expression:
    """When the key expires, in Unix seconds."""
    return _seconds(_column("key_installed_at") + _policy("key_lifetime", group) * F("key_share"))


def lapse(group: Group | None = None) -> Expression:
    """When the key lapses if nobody reprieves it. For "never", that is millions of years away."""
    grace_ends = _seconds(expiry(group) + _policy("cycle_grace", group))
    window_ends = _seconds(_column("key_installed_at") + _policy("claim_window", group))
    return Case(When(claimed=True, then=grace_ends), default=Least(grace_ends, window_ends))


def due(now: float, group: Group | None = None) -> Q:
    """Within the warning period of expiry, or past it."""
    return Q(LessThanOrEqual(_seconds(expiry(group) - _policy("warning_period", group)), now))


def expired(now: float, group: Group | None = None) -> Q:
    """Too old to stamp, whether or not it has lapsed as well."""
    return Q(LessThanOrEqual(expiry(group), now)) | Q(LessThan(lapse(group), now))


def lapsed(now: float, group: Group | None = None) -> Q:
    reprieve_ends = Coalesce(_column("reprieved_until"), Value(0.0))
    return Q(LessThan(lapse(group), now)) & Q(LessThanOrEqual(reprieve_ends, now))


def phase(now: float, group: Group | None = None) -> Case:
    """The key's `KeyPhase` at this moment, which `Client.key_phase` follows at the next sweep."""
    return Case(
        When(lapsed(now, group), then=Value(KeyPhase.LAPSED.value)),
        When(expired(now, group), then=Value(KeyPhase.EXPIRED.value)),
        When(due(now, group), then=Value(KeyPhase.DUE.value)),
        default=Value(KeyPhase.FRESH.value),
    )


def lapsing(now: float) -> Q:
    """Expired, and within the warning period of lapsing."""
    warned_from = _seconds(lapse() - _policy("warning_period"))
    return Q(claimed=True) & expired(now) & Q(LessThanOrEqual(warned_from, now)) & ~lapsed(now)


def unclaimed() -> Q:
    """The credential has never been used."""
    return Q(claimed=False)


def long_unclaimed(now: float) -> Q:
    """Unused for the warning period or for half the claim window, whichever is shorter."""
    patience = Least(_policy("warning_period"), _seconds(_policy("claim_window") / 2))
    return unclaimed() & Q(GreaterThan(_seconds(now - _column("key_installed_at")), patience))


def last_heard() -> Expression:
    return Coalesce(_column("last_contact_at"), _column("key_installed_at"))


def silent(now: float) -> Q:
    """It has been online, but not within its group's `silent_after`."""
    return Q(claimed=True) & Q(GreaterThan(_seconds(now - last_heard()), _policy("silent_after")))


def _policy(name: str, group: Group | None = None) -> Expression:
    if group is not None:
        value = getattr(group, name)
        return Value(_FOR_EVER if value is None else float(value))
    # Without the cast PostgreSQL would work in NUMERIC, which is several times slower.
    return Coalesce(Cast(f"group__{name}", FloatField()), Value(_FOR_EVER))


def _column(name: str) -> Expression:
    return _seconds(F(name))


def _seconds(expression: Any) -> Expression:
    return ExpressionWrapper(expression, FloatField())
