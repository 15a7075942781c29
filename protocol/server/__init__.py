"""The server's side: its rules as state machines, and what they ask of a store."""
