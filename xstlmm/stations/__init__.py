"""Labels to arrays and back: layout, distances, calendars and formulas."""
