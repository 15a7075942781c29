"""The vault, and the keys that it seals: the server's and the log's."""
