"""Between files and arrays, with the metadata that must survive. Nothing here solves anything."""
