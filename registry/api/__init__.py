"""The HTTP API. No session, CSRF or other middleware runs on these routes."""
