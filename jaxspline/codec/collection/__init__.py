"""A collection: a plain zip file of archives. `docs/format.md` says what it adds to that format."""
