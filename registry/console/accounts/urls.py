from django.urls import path

from registry.console.accounts import entrance, own, people

urlpatterns = [
    path("welcome/", entrance.welcome, name="welcome"),
    path("login/code/", entrance.second_factor, name="second_factor"),
    path("account/", own.account, name="account"),
    path("account/password/", own.password, name="password"),
    path("account/authenticator/", own.authenticator, name="authenticator"),
    path("account/authenticator/remove/", own.remove_authenticator, name="remove_authenticator"),
    path("account/recovery-codes/", own.recovery_codes, name="recovery_codes"),
    path("people/", people.everyone, name="people"),
    path("people/invite/", people.invite, name="invite"),
    path("people/invitations/<int:pk>/cancel/", people.cancel, name="cancel_invitation"),
    path("people/<uuid:pk>/", people.person, name="person"),
    path("people/<uuid:pk>/role/", people.set_role, name="set_role"),
    path("people/<uuid:pk>/disable/", people.disable, name="disable_person"),
    path("people/<uuid:pk>/enable/", people.enable, name="enable_person"),
    path("people/<uuid:pk>/reset/", people.reset, name="reset_person"),
]
