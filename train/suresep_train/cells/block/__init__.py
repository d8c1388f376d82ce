"""The default model: Deep RLS with one layer per block of samples. See docs/model.md."""
