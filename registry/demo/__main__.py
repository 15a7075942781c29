"""`python -m registry.demo DEVICES`. Only `quath demo` runs this, in a home that it has made."""

import json
import secrets
import signal
import sys

import django
from django.conf import settings

if __name__ == "__main__":
    # Ctrl-C reaches the parent too, which tidies up.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    django.setup()
    from registry.demo import history

    if any(settings.QUATH_HOME.iterdir()) or django.db.connection.vendor != "sqlite":
        sys.exit("quath: the demo fills only a new, empty installation. Run `quath demo`.")
    devices, password = int(sys.argv[1]), secrets.token_hex(8)
    print(f"Running {history.DAYS} days of exchanges for {devices} devices...", file=sys.stderr)
    names = history.play(devices, password)
    url, home = f"{settings.QUATH_URL}/admin/", str(settings.QUATH_HOME)
    print(json.dumps({"url": url, "names": names, "password": password, "home": home}), flush=True)
    print(
        f"\nOpen {url} and sign in as {', '.join(names[:-1])} or {names[-1]}, "
        f"with the password {password}\n"
        "Ctrl-C stops the demo and deletes it.\n",
        file=sys.stderr,
    )
