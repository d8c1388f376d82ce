"""Finding and subtracting the artefacts in EEG."""
