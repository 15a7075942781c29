"""django-oauth-toolkit at its fastest: no middleware, an unhashed secret, lasting connections.

granian imports `application`. Run as a module with a count, it makes the tables, one client and
that many live tokens.
"""

import os
import sys
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

import django
import environ
from django.conf import settings
from django.core.handlers.wsgi import WSGIHandler
from django.core.management import call_command
from django.db import connection
from django.utils import timezone

from benchmarks.peer import CLIENT_ID, CLIENT_SECRET, SCOPE, seeded_token

settings.configure(
    SECRET_KEY=os.urandom(32).hex(),
    ALLOWED_HOSTS=["127.0.0.1"],
    DATABASES={"default": environ.Env().db_url("DATABASE_URL") | {"CONN_MAX_AGE": None}},
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "oauth2_provider"],
    MIDDLEWARE=[],
    ROOT_URLCONF="oauth2_provider.urls",
    USE_I18N=False,
    OAUTH2_PROVIDER={"SCOPES": {SCOPE: ""}},
)
django.setup()
_handler = WSGIHandler()


def application(wsgi_environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
    """Gives granian the body in one piece, which is its quickest path."""
    response = _handler(wsgi_environ, start_response)
    try:
        return list(response)
    finally:
        response.close()


def _seed(count: int) -> None:
    from oauth2_provider.models import AccessToken, Application

    call_command("migrate", verbosity=0)
    client = Application.objects.create(
        client_id=CLIENT_ID,
        client_secret=CLIENT_SECRET,
        hash_client_secret=False,
        client_type="confidential",
        authorization_grant_type="client-credentials",
    )
    expires = timezone.now() + timedelta(days=1)
    AccessToken.objects.bulk_create(
        AccessToken(token=seeded_token(number), application=client, expires=expires, scope=scope)
        for number, scope in enumerate([f"{SCOPE} introspection"] + [SCOPE] * count)
    )
    with connection.cursor() as cursor:
        cursor.execute("VACUUM ANALYZE")


if __name__ == "__main__":
    _seed(int(sys.argv[1]))
