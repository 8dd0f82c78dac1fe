"""The restorer: survey an image, make a plan for it, and apply that plan tile by tile."""
