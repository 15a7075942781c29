"""Connections and hand-written SQL, whatever the tables."""
