"""What is averaged over the weighted paths of one sweep."""
