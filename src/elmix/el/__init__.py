"""Kernels and solvers: tensors in, tensors out."""
