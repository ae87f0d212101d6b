"""Files of words: lexicons, language models and timed transcripts."""
