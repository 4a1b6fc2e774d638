"""The nouns that everything shares: recordings, trials, their layout, channels and events."""
