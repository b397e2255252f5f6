from django.db import migrations, models

ID = {"auto_created": True, "primary_key": True, "serialize": False, "verbose_name": "ID"}


class Migration(migrations.Migration):
    initial = True

    operations = (
        migrations.CreateModel("Order", [("id", models.BigAutoField(**ID)), ("cents", models.PositiveIntegerField())]),
        migrations.CreateModel(
            "Payment", [("id", models.BigAutoField(**ID)), ("order", models.ForeignKey("shop.order", models.PROTECT))]
        ),
    )
