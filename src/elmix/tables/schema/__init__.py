"""From each site's columns to the one plan that all sites agree on."""
