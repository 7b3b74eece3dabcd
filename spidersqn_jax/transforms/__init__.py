"""Pure Optax pieces: no I/O, no random numbers and no host callbacks."""
