"""From any recognizer's words to error rates with intervals."""
