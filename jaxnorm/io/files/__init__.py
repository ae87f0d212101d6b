"""Opening, reading and writing any file safely, and reporting its faults."""
