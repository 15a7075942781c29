"""Writing an event or a count: actions, actors and origins."""
