"""From a file or a data frame to columns. Nothing here knows of other ranks."""
