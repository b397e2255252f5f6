from django.db import models


class Dashboard(models.Model):
    """Has no rows. Permissions and admin links need a model, and `dumpdata` needs a model to have a table."""

    class Meta:
        default_permissions = ("view", "change")
        verbose_name = verbose_name_plural = "dashboard"
