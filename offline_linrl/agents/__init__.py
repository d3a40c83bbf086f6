"""One backward pass, and the algorithms as short uses of it."""
