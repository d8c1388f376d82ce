"""Simulated sources, mixings, mishaps, bodies and rooms, shared by every task."""
