"""`suresep export` and `suresep evaluate`, which the `suresep` command mounts."""
