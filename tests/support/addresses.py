"""The addresses that 1.0.0 gave the pages which ModelAdmins now serve. They must keep working."""

from django.urls import reverse

RELEASED = {
    "register": "register/",
    "selection": "devices/selection/",
    "selection_action": "devices/selection/{}/",
    "edit_device": "devices/{}/edit/",
    "grant_to_device": "devices/{}/grant/",
    "withdraw_from_device": "devices/{}/withdraw/",
    "device_action": "devices/{}/{}/",
    "delete_device": "registry/client/{}/delete/",
    "groups": "groups/",
    "add_group": "groups/add/",
    "group": "groups/{}/",
    "edit_policy": "groups/{}/policy/",
    "remove_group": "groups/{}/remove/",
    "permissions": "permissions/",
    "add_permission": "permissions/add/",
    "permission": "permissions/{}/",
    "edit_permission": "permissions/{}/edit/",
    "services": "services/",
    "add_service": "services/add/",
    "rotate_service_secret": "services/{}/secret/",
    "enable_service": "services/{}/enable/",
    "disable_service": "services/{}/disable/",
    "channels": "notices/",
    "add_email_channel": "notices/add-email/",
    "add_webhook_channel": "notices/add-webhook/",
    "test_channel": "notices/{}/test/",
    "remove_channel": "notices/{}/remove/",
    "people": "people/",
    "invite": "people/invite/",
    "cancel_invitation": "people/invitations/{}/cancel/",
    "person": "people/{}/",
    "set_role": "people/{}/role/",
    "disable_person": "people/{}/disable/",
    "enable_person": "people/{}/enable/",
    "reset_person": "people/{}/reset/",
}


def address_of(name, args=()):
    """`reverse`, which also knows the names above, as `console:NAME`."""
    released = RELEASED.get(name.removeprefix("console:"))
    return f"/admin/{released.format(*args)}" if released else reverse(name, args=args)
