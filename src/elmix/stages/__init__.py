"""What the loop does around its rounds."""
