"""The only code that puts a site's statistics on the wire."""
