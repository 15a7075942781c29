"""What each kind of notice says about a device, as SQL."""

from django.db.models import Q

from registry.models import phases
from registry.models.notices import NoticeKind


def condition(kind: str, now: float) -> Q:
    """The devices of which a notice of that kind is true now."""
    conditions: dict[str, Q] = {
        NoticeKind.KEY_EXPIRED: phases.expired(now) & ~phases.lapsed(now),
        NoticeKind.KEY_LAPSING: phases.lapsing(now),
        NoticeKind.KEY_LAPSED: phases.lapsed(now),
        NoticeKind.UNCLAIMED: phases.long_unclaimed(now),
        NoticeKind.SILENT: phases.silent(now),
    }
    return phases.ACTIVE & conditions[kind]
