"""Whole recordings and folders of them: what `separate`, `clean` and `demo` do."""
