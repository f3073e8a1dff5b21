"""`elmix check`: short runs on this machine's GPUs, compared with what they should give."""
