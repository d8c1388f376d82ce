"""Causal blind source separation for live multichannel signals."""
