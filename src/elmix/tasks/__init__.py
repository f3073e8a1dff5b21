"""All that depends on what is predicted."""
