from typing import Any

from django.db import migrations

TEXT_FIELDS = ("name", "serial", "model", "location", "asset_tag", "manufacturer")


def add_own_texts(apps: Any, editor: Any) -> None:
    rows = apps.get_model("registry", "Attributes").objects.using(editor.connection.alias)
    columns = ("pk", *(f"client__{field}" for field in TEXT_FIELDS), "words")
    for pk, *texts in list(rows.values_list(*columns)):
        rows.filter(pk=pk).update(words="\n".join(texts).casefold())


class Migration(migrations.Migration):
    dependencies = [("registry", "0014_api_keys")]
    operations = [migrations.RunPython(add_own_texts)]
