"""When each background job last finished."""

from django.db import models


class Heartbeat(models.Model):
    name = models.CharField(max_length=64, primary_key=True)
    finished_at = models.DateTimeField()

    def __str__(self) -> str:
        return self.name
