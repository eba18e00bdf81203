"""Files in the formats of national archives.

Each producer has a module of declarations (`format`), which `catalogue` lists and `reader` carries out.
"""
