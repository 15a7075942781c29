"""What can be done to one device or to a selection, and the words for it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from uuid import UUID

from registry.console.fleet.forms import CycleForm, MoveForm, ReasonForm, ReenrolForm
from registry.events.actors import Actor
from registry.models import Client, Group
from registry.operations import devices
from registry.store.changes import Description


class DeviceAction(NamedTuple):
    name: str
    label: str
    explanation: str
    #: Completes "3 devices: ..." for those that changed, and then for those that did not.
    done: str
    needless: str
    #: Takes the actor, the device's ID and the form's values. Re-enrolment has a page of its own.
    operation: Callable[..., bool] | None
    form: type[ReasonForm] = ReasonForm
    danger: bool = False
    #: Whether it is past undoing from the console, so that a selection needs a second look.
    final: bool = False

    def run(self, actor: Actor, client_id: UUID, values: Mapping[str, Any]) -> bool:
        assert self.operation  # noqa: S101
        arguments = {name: values[name] for name in self.form.base_fields}
        return self.operation(actor, client_id, **arguments)


def _move(actor: Actor, client_id: UUID, reason: str, group: Group) -> bool:
    client = Client.objects.get(id=client_id)
    description = Description(client.name, client.serial, client.model, client.location, group.name)
    return devices.edit(actor, client_id, description, reason)


_ALL = (
    DeviceAction(
        "suspend",
        "Suspend",
        "Its tokens stop working at once, and it gets no more until someone resumes it. "
        "Check first that no patient depends on its connection.",
        "suspended",
        "already suspended",
        devices.suspend,
        danger=True,
    ),
    DeviceAction(
        "resume",
        "Resume",
        "The device can get tokens again, with the key that it has.",
        "resumed",
        "not suspended",
        devices.resume,
    ),
    DeviceAction(
        "cycle",
        "Order a cycle",
        "Its tokens stop working at once. The device then replaces its key by itself and gets "
        "new ones. If someone else may hold the key, re-enrol instead: they could cycle too.",
        "ordered to cycle",
        "under that order already",
        devices.order_cycle,
        CycleForm,
    ),
    DeviceAction(
        "revoke",
        "Revoke tokens",
        "A revoked token fails its next check. The device keeps its key and can get another.",
        "tokens revoked",
        "nothing live to revoke",
        devices.revoke_tokens,
        danger=True,
    ),
    DeviceAction(
        "reprieve",
        "Allow one more cycle",
        f"For {devices.REPRIEVE.days} days the lapsed key may be replaced once, by whoever holds "
        "it. The device does that by itself at its next contact.",
        "allowed one more cycle",
        "not lapsed",
        devices.reprieve,
    ),
    DeviceAction(
        "clear-clone",
        "Clear clone flag",
        "Do this once you know that only one machine holds the key. If two still do, "
        "the flag comes back.",
        "clone flag cleared",
        "not flagged",
        devices.clear_clone_flag,
    ),
    DeviceAction(
        "move",
        "Move to a group",
        "The device takes on that group's policy and permission codes at once.",
        "moved",
        "already in that group",
        _move,
        MoveForm,
    ),
    DeviceAction(
        "reenrol",
        "Re-enrol",
        "Its key and tokens stop working at once, and it stays offline until someone delivers "
        "the new credential to it. It keeps its ID and history.",
        "re-enrolled",
        "",
        None,
        ReenrolForm,
        danger=True,
        final=True,
    ),
    DeviceAction(
        "deregister",
        "Deregister",
        "Its key and tokens stop working for good, and this cannot be undone. Its history is "
        "kept. To stop it for a while, suspend it instead.",
        "deregistered",
        "already deregistered",
        devices.deregister,
        danger=True,
        final=True,
    ),
)
ACTIONS = {action.name: action for action in _ALL}
