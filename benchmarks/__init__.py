"""Speed and memory, measured beside a peer. Run with `make bench`."""
