from importlib import import_module

from django.apps import AppConfig
from django.contrib.admin import apps as admin_apps


class RegistryConfig(AppConfig):
    name = "registry"
    verbose_name = "Quath"
    default = True

    def ready(self) -> None:
        import_module("registry.monitoring.checks")
        import_module("registry.database.long_lists").install()


class ConsoleConfig(admin_apps.SimpleAdminConfig):
    default = False
    default_site = "registry.console.site.ConsoleSite"
