"""Everything that crosses between ranks, and all use of torch.distributed."""
