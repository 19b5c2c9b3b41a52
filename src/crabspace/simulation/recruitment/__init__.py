"""What has driven recruitment, and models of what will."""
