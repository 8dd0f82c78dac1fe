"""Point-spread functions as NumPy arrays: named shapes, and the tidying of measured ones."""
