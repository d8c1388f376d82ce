"""Tables of text, and spreadsheets."""
