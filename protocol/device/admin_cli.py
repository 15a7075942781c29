"""The path under which `protocol.administrator.cli` was first released."""

from protocol.administrator.cli import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
