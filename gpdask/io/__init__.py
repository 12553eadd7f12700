"""Files in and out, for the command line."""
