"""The format of saved results, all of it."""
