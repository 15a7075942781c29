"""The rules of `protocol.server.standing` as SQL, and what else can be true of a device.

The functions give expressions over `Client`, for `filter`, `annotate` and `aggregate`. `now` is
Unix seconds. None looks at a device's state. A `group`'s values stand in for the stored policy.
"""

from types import SimpleNamespace
from typing import Any

from django.db.models import Case, Expression, ExpressionWrapper, F, FloatField, Q, Value, When
from django.db.models.functions import Cast, Coalesce, Least
from django.db.models.lookups import Exact, LessThan, LessThanOrEqual

from protocol.refusals import Reason
from protocol.server.logic import Logic
from protocol.server.records import DAY, State
from protocol.server.standing import FOR_EVER, Rules
from registry.models import Group, KeyPhase

IN_SERVICE = ~Q(state=State.DEREGISTERED.value)
ACTIVE = Q(state=State.ACTIVE.value)
#: For so many seconds after it was last seen to loop, a device is shown as looping.
LOOPING_SHOWN = DAY


def _seconds(expression: Any) -> Expression:
    return ExpressionWrapper(expression, FloatField())


def _term(value: Any) -> Any:
    return value if hasattr(value, "resolve_expression") else Value(value)


_SQL: Logic[Expression, Q] = Logic(
    less=lambda left, right: Q(LessThan(_term(left), right)),
    at_most=lambda left, right: Q(LessThanOrEqual(_term(left), right)),
    same=lambda left, right: Q(Exact(left, right)),
    negate=lambda test: ~test,
    least=Least,
    choose=lambda test, then, otherwise: Case(When(test, then=then), default=otherwise),
    or_else=lambda value, default: Coalesce(value, Value(default)),
)
_RULES = Rules(_SQL)


def expiry(group: Group | None = None) -> Expression:
    """When the key expires, in Unix seconds."""
    return _RULES.expiry(_client(group))


def lapse(group: Group | None = None) -> Expression:
    """When the key lapses if nobody reprieves it. For "never", that is millions of years away."""
    return _RULES.lapse(_client(group))


def due(now: float, group: Group | None = None) -> Q:
    """Within the warning period of expiry, or past it."""
    return _SQL.at_most(expiry(group) - _policy("warning_period", group), now)


def outlived(now: float) -> Q:
    return _RULES.outlived(_client(), now)


def in_date(now: float) -> Q:
    """Claimed and not expired. It is cheaper than negating `expired`."""
    return ~unclaimed() & ~outlived(now)


def expired(now: float, group: Group | None = None) -> Q:
    """Too old to stamp, whether or not it has lapsed as well."""
    return _RULES.expired(_client(group), now)


def lapsed(now: float, group: Group | None = None) -> Q:
    return _RULES.lapsed(_client(group), now)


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
    warned = _SQL.at_most(lapse() - _policy("warning_period"), now)
    return Q(claimed=True) & expired(now) & warned & ~lapsed(now)


def unclaimed() -> Q:
    """The credential has never been used."""
    return Q(claimed=False)


def long_unclaimed(now: float) -> Q:
    """Unused for the warning period or for half the claim window, whichever is shorter."""
    patience = Least(_policy("warning_period"), _or_never("claim_window") / 2.0)
    return unclaimed() & _SQL.less(patience, _seconds(now - _column("key_installed_at")))


def last_heard() -> Expression:
    return Coalesce(_column("last_contact_at"), _column("key_installed_at"))


def silent(now: float) -> Q:
    """It has been online, but not within its group's `silent_after`."""
    return Q(claimed=True) & _SQL.less(_or_never("silent_after"), _seconds(now - last_heard()))


def looping(now: float) -> Q:
    """It has lately been refused again and again, or has used up a day's cycles."""
    return Q(looping_at__gt=now - LOOPING_SHOWN)


def not_cycling() -> Q:
    """It was told to cycle, and has neither done so nor had a token since."""
    return Q(last_refusal=Reason.CYCLE_REQUIRED, last_refusal_at__gte=last_heard()) & Q(
        last_refusal_at__gt=F("key_installed_at")
    )


def rolled_back() -> Q:
    """Its previous key has signed since its present one last did. A replay can look the same."""
    return Q(previous_key_used_at__gt=last_heard())


def live_tokens(now: float) -> Q:
    """Over `Token`: those that a check would accept."""
    token = SimpleNamespace(
        revoked=Q(revoked=True),
        epoch=F("epoch"),
        client_epoch=F("client__token_epoch"),
        client_state=F("client__state"),
        expires_at=_column("expires_at"),
    )
    return _RULES.live(token, now)


def _client(group: Group | None = None) -> SimpleNamespace:
    """A `ClientRecord` whose fields are columns."""
    durations = ("key_lifetime", "cycle_grace", "claim_window")
    return SimpleNamespace(
        key_installed_at=_column("key_installed_at"),
        key_share=_column("key_share"),
        claimed=Q(claimed=True),
        reprieved_until=_column("reprieved_until"),
        policy=SimpleNamespace(**{name: _policy(name, group) for name in durations}),
    )


def _policy(name: str, group: Group | None = None) -> Expression:
    # Without the cast PostgreSQL would work in NUMERIC, which is several times slower.
    return Cast(F(f"group__{name}") if group is None else Value(getattr(group, name)), FloatField())


def _or_never(name: str) -> Expression:
    return _SQL.or_else(_policy(name), FOR_EVER)


def _column(name: str) -> Expression:
    return _seconds(F(name))
