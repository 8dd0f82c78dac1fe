"""The formats of microscopes. Each is read into series that OME can describe."""
