from quath_site.serving.command import ServingCommand


class Command(ServingCommand):
    help = "Run the web server alone, for an installation with several nodes."
    parts = ("web",)
