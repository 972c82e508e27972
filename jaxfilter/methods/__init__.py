"""The filters. Each is a small object that holds one transition."""
