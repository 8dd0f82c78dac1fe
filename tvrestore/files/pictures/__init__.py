"""Picture formats that may be deeper than 8 bits, which Pillow would cut."""
