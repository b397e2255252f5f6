from django.db import models


class Entry(models.Model):
    """With no unique key, so that a second write shows."""

    note = models.TextField()
    amount = models.IntegerField(default=0)
