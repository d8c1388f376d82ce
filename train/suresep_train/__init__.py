"""PyTorch cells, losses and training for suresep."""
