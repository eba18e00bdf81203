"""Labels to arrays and back: layout, distances, calendars, formulas and file readers."""
