"""Train the default model further on unlabelled recordings. See docs/own-recordings.md."""
