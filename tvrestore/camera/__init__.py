"""What a camera does to light after the blur: clipping, a tone curve and JPEG."""
