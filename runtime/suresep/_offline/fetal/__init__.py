"""`suresep fetal`: the fetal monitor on recordings."""
