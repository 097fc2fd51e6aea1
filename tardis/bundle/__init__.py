"""A container's `config.json`: find, read, edit, validate; its options; its job."""
