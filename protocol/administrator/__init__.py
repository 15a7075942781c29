"""An administrator who holds their own key, and `quath-admin`."""
