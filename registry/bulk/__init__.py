"""Bulk enrolment: reading lists of devices, and what is handed back for them."""
