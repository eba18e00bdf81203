"""Text tables, long or wide, in the spellings that people and spreadsheets use."""
