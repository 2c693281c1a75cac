"""What can be read off a certified point."""
