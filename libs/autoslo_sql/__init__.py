"""What can be learned from a statement's text or plan."""
