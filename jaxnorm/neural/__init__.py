"""A pretrained neural recognizer, with our methods inside it. It needs the extra `neural`."""
