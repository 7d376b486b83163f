"""A run as one offline page of pictures."""
