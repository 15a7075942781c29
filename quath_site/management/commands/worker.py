from quath_site.serving.command import ServingCommand


class Command(ServingCommand):
    help = "Run the worker alone, which does the sweeps and seals the audit trail."
    parts = ("worker",)
