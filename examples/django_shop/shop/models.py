from django.db import models


class Order(models.Model):
    cents = models.PositiveIntegerField()


class Payment(models.Model):
    order = models.ForeignKey(Order, models.PROTECT)
