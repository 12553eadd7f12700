"""Other libraries' calling conventions, so that programs written for them run on gpdask."""
