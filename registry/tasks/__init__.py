"""Celery's way in. Each task is safe to lose, to repeat and to run on two nodes."""
