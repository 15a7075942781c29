"""The database as the protocol machines' store."""
