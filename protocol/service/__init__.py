"""What a service needs in order to let devices in."""
