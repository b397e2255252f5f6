from django.test import TestCase

from shop.models import Payment
from shop.tasks import place_order
from tickwell.integrations.django.testing import run_due_jobs


class OrderTests(TestCase):
    def test_an_order_is_charged(self):
        place_order(1200)
        self.assertEqual(run_due_jobs(), {"done": 1})
        self.assertEqual(Payment.objects.get().order.cents, 1200)
