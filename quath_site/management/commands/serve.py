from quath_site.serving.command import ServingCommand


class Command(ServingCommand):
    help = "Migrate, make missing keys, and run the web server, worker and beat."
    parts = ("web", "worker", "beat")
