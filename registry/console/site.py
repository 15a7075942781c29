"""Django's admin site, as Quath's console."""

from django.contrib import admin


class ConsoleSite(admin.AdminSite):
    site_header = site_title = "Quath"
    site_url = None
    enable_nav_sidebar = False
