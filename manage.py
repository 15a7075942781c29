#!/usr/bin/env python3
"""The `quath` command, for a checkout."""

from quath_site.cli import main

if __name__ == "__main__":
    main()
