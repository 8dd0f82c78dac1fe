"""The restorer: survey an image, settle a recipe for it, and apply that recipe tile by tile."""
