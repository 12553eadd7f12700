"""Pictures for the command line. They need no display and leave pyplot alone."""
