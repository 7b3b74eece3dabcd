"""What a driver minimizes: the loss as it is now, with its args, its constants and the data."""
