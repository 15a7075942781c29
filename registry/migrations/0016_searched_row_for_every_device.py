from typing import Any

from django.db import migrations, models
from django.db.models import OuterRef, Value
from django.db.models.functions import Replace

TEXT_FIELDS = ("name", "serial", "model", "location", "asset_tag", "manufacturer")
BATCH = 2000


def fill(apps: Any, editor: Any) -> None:
    attributes = apps.get_model("registry", "Attributes")
    rows = attributes.objects.using(editor.connection.alias)
    devices = apps.get_model("registry", "Client").objects.using(editor.connection.alias)
    lacking = devices.filter(extra=None).order_by("id").values_list("id", *TEXT_FIELDS)
    batch = list(lacking[:BATCH])
    while batch:
        rows.bulk_create(
            attributes(client_id=pk, words="\n".join(texts).casefold(), content="{}")
            for pk, *texts in batch
        )
        batch = list(lacking.filter(id__gt=batch[-1][0])[:BATCH])
    words = Replace(Replace("words", Value("\u0131"), Value("i")), Value("i\u0307"), Value("i"))
    rows.update(name=devices.filter(id=OuterRef("client")).values("name"), words=words)
    if editor.connection.vendor == "postgresql":
        # Or a later migration in the same transaction could not alter this table.
        editor.connection.check_constraints()


class Migration(migrations.Migration):
    dependencies = [("registry", "0015_searched_words")]
    operations = [
        migrations.AddField(
            "attributes",
            "name",
            models.CharField(max_length=200, default=""),
            preserve_default=False,
        ),
        migrations.RunPython(fill),
    ]
