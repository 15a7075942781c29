from django.urls import path

from registry.console.policy import channels, codes, groups, keys, services

urlpatterns = [
    path("groups/", groups.group_list, name="groups"),
    path("groups/add/", groups.add_group, name="add_group"),
    path("groups/<int:pk>/", groups.group_page, name="group"),
    path("groups/<int:pk>/policy/", groups.edit_policy, name="edit_policy"),
    path("groups/<int:pk>/remove/", groups.remove_group, name="remove_group"),
    path("permissions/", codes.code_list, name="permissions"),
    path("permissions/add/", codes.add_code, name="add_permission"),
    path("permissions/<int:pk>/", codes.code_page, name="permission"),
    path("permissions/<int:pk>/edit/", codes.edit_code, name="edit_permission"),
    path("services/", services.service_list, name="services"),
    path("services/add/", services.add_service, name="add_service"),
    path("services/<uuid:pk>/secret/", services.rotate_secret, name="rotate_service_secret"),
    path("services/<uuid:pk>/enable/", services.set_active, {"active": True}, "enable_service"),
    path("services/<uuid:pk>/disable/", services.set_active, {"active": False}, "disable_service"),
    path("notices/", channels.channel_list, name="channels"),
    path("notices/add-email/", channels.add_email, name="add_email_channel"),
    path("notices/add-webhook/", channels.add_webhook, name="add_webhook_channel"),
    path("notices/<uuid:pk>/test/", channels.send_test, name="test_channel"),
    path("notices/<uuid:pk>/remove/", channels.remove_channel, name="remove_channel"),
    path("server-keys/", keys.key_list, name="server_keys"),
    path("server-keys/rotate/", keys.rotate, name="rotate_server_keys"),
]
