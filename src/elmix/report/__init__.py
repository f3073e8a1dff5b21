"""What people read of a run: the terminal, TensorBoard and the report."""
