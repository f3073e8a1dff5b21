"""Tables: reading, encoding and splitting."""
