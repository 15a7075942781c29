"""The path under which `protocol.auditor.cli` was first released."""

from protocol.auditor.cli import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
