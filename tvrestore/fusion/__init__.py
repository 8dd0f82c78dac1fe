"""One sharp picture from several shots: choose and register them, find their blurs, and solve."""
