"""All that knows about XLA, a platform or a version of JAX. Each trick has a plain twin."""
