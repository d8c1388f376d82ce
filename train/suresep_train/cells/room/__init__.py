"""Talkers in a room: online AuxIVA in each STFT bin, with a learned source model. See cell.py."""
