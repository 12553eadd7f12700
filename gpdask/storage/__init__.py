"""Files that appear only once they are whole, and the format of saved models."""
