"""The fetal monitor. `chain.py` lists its stages, each of which has a file here."""
