from quath_site.serving.command import ServingCommand


class Command(ServingCommand):
    help = "Run the beat alone, which tells the workers when each job is due."
    parts = ("beat",)
