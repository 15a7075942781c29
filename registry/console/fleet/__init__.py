"""The dashboard, and the pages about devices."""
