"""What a camera or an instrument does to light after the blur, and the kinds of image."""
