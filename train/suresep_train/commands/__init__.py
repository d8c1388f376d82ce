"""`suresep train` and `suresep reproduce`, which the `suresep` command mounts."""
