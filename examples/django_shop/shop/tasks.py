from django.db import transaction
from django.db.models import Sum

from shop.models import Order, Payment
from tickwell import current_job
from tickwell.integrations.django import app


@transaction.atomic
def place_order(cents: int) -> None:
    order = Order.objects.create(cents=cents)
    charge.enqueue(order.pk)  # Commits or rolls back with the order.


@app.task
def charge(order_id: int) -> None:
    with current_job().transaction():  # One payment, however often a worker dies.
        Payment.objects.create(order_id=order_id)


@app.task(cron="@every 2s")
def takings() -> int:
    cents = Payment.objects.aggregate(total=Sum("order__cents", default=0))["total"]
    current_job().log.info("takings", cents=cents)
    return cents
