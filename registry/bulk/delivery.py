"""What is handed over for a batch: a ZIP of credential files, and QR labels. Made in memory."""

import io
import stat
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from django.template.loader import render_to_string
from django.utils import timezone
from django.utils.text import slugify

from protocol.host import qr
from registry.bulk.exports import as_csv
from registry.bulk.staging import Issued
from registry.bulk.tables import COLUMNS
from registry.models.batches import Batch

_LABEL_STYLE = Path(__file__).parents[1] / "static" / "quath" / "labels.css"


class Label(NamedTuple):
    device: Issued
    #: The QR code, as a data URL.
    image: str


def labels(issued: Iterable[Issued]) -> list[Label]:
    return [Label(device, qr.data_url(device.credential, scale=4)) for device in issued]


def archive_name(batch: Batch) -> str:
    return f"quath-{_slug(Path(batch.name).stem)}-{batch.id.hex[:8]}-issue-{batch.issue}.zip"


def archive(batch: Batch, labels: Sequence[Label]) -> bytes:
    devices = {_file_name(device): device for device, _ in labels}
    index = [(*d.row.values().values(), str(d.client_id), name) for name, d in devices.items()]
    context = {"batch": batch, "labels": labels, "style": _LABEL_STYLE.read_text("utf-8")}
    files = {
        "labels.html": render_to_string("console/bulk/label_sheet.html", context).encode(),
        "devices.csv": as_csv([(*COLUMNS, "id", "file"), *index]),
        **{name: f"{device.credential}\n".encode() for name, device in devices.items()},
    }
    now, data = timezone.localtime().timetuple()[:6], io.BytesIO()
    with zipfile.ZipFile(data, "w") as zipped:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name, now)
            entry.external_attr = (stat.S_IFREG | 0o600) << 16
            method = zipfile.ZIP_STORED if name in devices else zipfile.ZIP_DEFLATED
            zipped.writestr(entry, content, method, compresslevel=1)
    return data.getvalue()


def _file_name(device: Issued) -> str:
    """Safe on any file system and in any shell. The row's number keeps it unique."""
    row = device.row
    parts = f"{row.number:05}", _slug(row.name), _slug(row.serial)
    return f"credentials/{'-'.join(filter(None, parts))}.txt"


def _slug(text: str) -> str:
    return slugify(text)[:40].strip("-")
