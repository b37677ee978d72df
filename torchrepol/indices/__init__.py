"""The families of indices. Each takes a record's beats, and returns named results."""
