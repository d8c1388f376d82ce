"""The backend contract, its two implementations, model files and saved states."""
