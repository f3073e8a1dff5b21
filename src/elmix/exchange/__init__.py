"""The agents' parameters in flat buffers, and how they travel between ranks."""
