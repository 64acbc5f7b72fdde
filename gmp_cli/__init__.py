"""The `gmp` command and experiment files. Heavy libraries are imported only once a command runs."""
