"""The paper's experiments, as printed and as corrected."""
