"""Point sources behind shields, found from readings of their dose."""
