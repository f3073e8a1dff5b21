"""One file for each way of deciding the mix."""
