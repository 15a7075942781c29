"""Uploads, spreadsheets and SQLite's sorts all need a folder for temporary files."""

import os
import tempfile
from pathlib import Path

from django.conf import settings


def use_a_writable_temporary_folder() -> None:
    """The system's, or else one in QUATH_HOME. Python's own last resort is the working folder."""
    try:
        if Path(tempfile.gettempdir()) != Path.cwd():
            return
    except FileNotFoundError:
        pass
    folder = settings.QUATH_HOME / "tmp"
    folder.mkdir(mode=0o700, exist_ok=True)
    tempfile.tempdir = os.environ["TMPDIR"] = str(folder)
