"""Regressions with outside instruments, such as input prices."""
