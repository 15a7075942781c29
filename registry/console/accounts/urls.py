from django.urls import path

from registry.console.accounts import entrance, own

urlpatterns = [
    path("welcome/", entrance.welcome, name="welcome"),
    path("login/code/", entrance.second_factor, name="second_factor"),
    path("account/", own.account, name="account"),
    path("account/password/", own.password, name="password"),
    path("account/authenticator/", own.authenticator, name="authenticator"),
    path("account/authenticator/remove/", own.remove_authenticator, name="remove_authenticator"),
    path("account/recovery-codes/", own.recovery_codes, name="recovery_codes"),
]
