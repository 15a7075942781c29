"""The Django app: models, the operations on them, and the ways to call those."""
