"""What a coordinate means. Every input is read into a `Frame`; below it there are only floats."""
